"""Is this point a minimum under constraints? The test is Newton's step on the KKT conditions.

A point is quiet if it is feasible within rounding, and that step gains no more than the rounding
of the Lagrangian. Two quiet points in a row end a run, or one that the step would not move. If the
reduced Hessian is not clearly positive definite there, or the run ended in any other way, the
method starts again from each side of its best point. That exposes saddles and inflections, of f and
of the violation alike. A feasible answer then goes to `constrained_minimum`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._parts import control
from .._parts.lagrangian import ConstrainedProblem, Scales, as_answer, excess, from_held_end
from .._parts.problem import Problem
from .._parts.protocol import Point
from .._parts.status import Status, code, first_of, is_running, is_success
from .._parts.vectors import dot, irregular, largest, matvec
from .runaway import has_run_away

# A variable that heads for zero is resolved down to this share of its scale.
_ZERO_FLOOR = 1e-3
# Newton's steps shrink by far more than this at a regular solution, and by 3/2 at x⁴.
_COLLAPSE = 16
# So many quiet steps in one direction that do not shrink are a tail, or beyond the dtype.
_DRIFT = 8
# One restart on each side, this share of the variables' size away; and more if they gain.
_RESTARTS, _DISTANCE, _MOST_RESTARTS = 2, 0.1, 10
# A run is given up after so many evaluations, if there is a solution or another start in hand.
_PATIENCE = 100
# A violation within this power of the rounding unit is near enough for a point to be ranked by f.
_NEARLY = 0.55
# The share of f's terms that is put down to the function's own noise, once no step can gain it.
_EXCUSABLE = 1e-4


class NewtonStep(NamedTuple):
    """The solution of the quadratic model at the iterate.

    Attributes:
        move: The step.
        multipliers: Those at its end.
        gain: The most that it could change f; while restoring, half the squared violation.
        whole: Whether nothing but the constraints has cut it short.
        definite: Whether the Hessian is positive definite where the constraints leave x free.
    """

    move: Array
    multipliers: Array
    gain: Array
    whole: Array
    definite: Array


class Record(NamedTuple):
    """What the check remembers.

    Attributes:
        best: The least violating point, or the lowest of the feasible ones.
        violation: Its largest violation; zero if it is feasible.
        status: What a run that ended there found, if one has.
        restarts: Those made so far.
        due: How many are to be made in all.
        age: Evaluations since the last of them.
        idle: Iterates in a row that have stayed in one place, or wandered without a gain.
        quiet: Quiet points in a row.
        collapsed: Whether the step has shrunk at one of them as it does at a regular solution.
        move: The last step.
        sums: Of f and the violation, over the last period of `_PATIENCE` evaluations and this one.
        promise: The least f that a whole step has promised, if its gain was excusable.
        checked: Whether the check has seen the best point, or one that is no worse.
        doubted: Whether it has ever refused one.
    """

    best: Point
    violation: Array
    status: Array
    restarts: Array
    due: Array
    age: Array
    idle: Array
    quiet: Array
    collapsed: Array
    move: Array
    sums: Array
    promise: Array
    checked: Array
    doubted: Array

    @staticmethod
    def blank(problem: ConstrainedProblem) -> "Record":
        zero, never = jnp.int32(0), problem.blank.f
        due = zero + _RESTARTS + int(problem.second_start is not None)
        return Record(
            best=problem.blank, violation=never, status=code(Status.RUNNING), restarts=zero,
            due=due, age=zero, idle=zero, quiet=zero, collapsed=zero > 0,
            move=0 * problem.x0, sums=jnp.full((2, 2), never), promise=never,
            checked=zero > 0, doubted=zero > 0,
        )  # fmt: skip


class Decision(NamedTuple):
    """The solve's status, or a halt for the check; and whether to start again, and from where."""

    record: Record
    status: Array
    halts: Array
    restarts: Array
    start: Array


def sizes(at: Point, scales: Scales) -> Array:
    return jnp.abs(at.x) + _ZERO_FLOOR * scales.x


def resolution(
    problem: ConstrainedProblem, at: Point, scales: Scales, power: float = 0.75
) -> Array:
    """The change in each variable that counts as none. A large value may be an offset."""
    size = sizes(at, scales)
    return problem.eps**power * jnp.minimum(size, 1) + 4 * problem.eps * size


def allowance(problem: ConstrainedProblem, at: Point, scales: Scales, power: float = 0.75) -> Array:
    """The violation of each constraint that counts as none."""
    moved = matvec(jnp.abs(at.aux.jacobian), resolution(problem, at, scales, power))
    return moved + 4 * problem.eps * jnp.abs(at.aux.values)


def terms(at: Point, multipliers: Array) -> Array:
    """The size of the terms of the Lagrangian, which sets its rounding."""
    x, (objective, values, jacobian, *_) = jnp.abs(at.x), at.aux
    rows = jnp.abs(values) + matvec(jnp.abs(jacobian), x)
    return jnp.abs(objective.f) + dot(jnp.abs(objective.grad), x) + dot(jnp.abs(multipliers), rows)


def vanishing(problem: Problem, scales: Scales) -> Array:
    """An f that tends to zero never rounds, and a singular Hessian loses its digits long before."""
    return problem.eps**1.25 * scales.f


def least_gain(problem: Problem, size: Array) -> Array:
    """After a refusal, the fall in f that counts. The check sees none below twice as much."""
    return 2 * problem.eps * size


def decide(
    problem: ConstrainedProblem,
    record: Record,
    at: Point,
    newton: NewtonStep,
    scales: Scales,
    *,
    moved: Array,
    travelled: Array,
    measured: Array,
    restoring: Array,
    stuck: Array,
) -> Decision:
    """After each evaluation. It may have `moved` the iterate, and `measured` the Hessian there."""
    eps, f, gaps = problem.eps, at.aux.objective.f, excess(at.aux.values, problem.ends)
    multipliers = jnp.where(restoring, 0, newton.multipliers)
    size, tiny = terms(at, multipliers), float(jnp.finfo(problem.dtype).tiny) / eps
    feasible = jnp.all(jnp.abs(gaps) <= allowance(problem, at, scales))
    nearly = jnp.all(jnp.abs(gaps) <= allowance(problem, at, scales, _NEARLY))

    noise = jnp.where(restoring, eps**0.5 * jnp.sum((gaps / scales.rows) ** 2), 16 * eps * size)
    noise += jnp.where(newton.definite | restoring, 0, vanishing(problem, scales))
    negligible = jnp.all(jnp.abs(newton.move) <= resolution(problem, at, scales))
    vain = (feasible | restoring) & ((newton.gain <= noise + tiny) | negligible)
    quiet = vain & newton.whole
    step, last = newton.move / scales.x, record.move / scales.x
    # At a degenerate point the rows that hold may change for ever, so that no step is whole.
    still = jnp.all(jnp.abs(travelled) <= resolution(problem, at, scales))
    wanders = vain & ~newton.whole
    idle = jnp.where(still | (wanders & (largest(step) <= largest(last))), 1, 0) + record.idle
    idle = jnp.where(moved, jnp.where(still | wanders, idle, 0), record.idle)
    sums, cycles = _summed(record, f, largest(gaps), restoring)
    stuck |= (idle > _DRIFT) | cycles
    small = jnp.all(jnp.abs(newton.move) <= resolution(problem, at, scales, 0.5))
    forces = jnp.stack([at.aux.objective.grad, matvec(at.aux.jacobian.T, multipliers)])
    work = forces * newton.move[None, :]
    sloped = jnp.abs(jnp.sum(work)) > eps**0.75 * jnp.sum(jnp.abs(work))
    drifts = ~small & sloped & (dot(step, last) > 0.9 * dot(last, last))
    count = jnp.where(moved, jnp.where(quiet, record.quiet + 1, 0), record.quiet)
    collapses = moved & ((_COLLAPSE * largest(step) <= largest(last)) | (largest(last) == 0))
    # The next point would be this one again, and its multipliers nearly these.
    near = jnp.all(jnp.abs(travelled) <= resolution(problem, at, scales, 1 / 3))
    arrived = negligible & collapses & near & (record.age > 1)
    rests = quiet & measured & ((count >= 2) | arrived) & (~drifts | (count >= _DRIFT))

    excusable = _EXCUSABLE * jnp.minimum(size, 10 * scales.f)
    promises = newton.whole & ~restoring & measured & (newton.gain <= excusable)
    promise = jnp.where(promises, f - newton.gain, record.promise)
    within_noise = nearly & (jnp.abs(f - promise) <= 2 * excusable)
    outward = dot(step, at.x / scales.x) > 0
    ending = first_of(
        (has_run_away(problem, at.x, f) & nearly, Status.UNBOUNDED),
        (~(rests | stuck), Status.RUNNING),
        (restoring & ~nearly, Status.INFEASIBLE),
        ((stuck | restoring) & within_noise, Status.PRECISION_LIMIT),
        (stuck | restoring, Status.STALLED),
        (drifts & outward, Status.NO_MINIMUM),
        (drifts, Status.UNRESOLVED),
        otherwise=Status.CONVERGED,
    )
    ending, nearly, count = control.once((ending, nearly, count))
    collapsed = (count > 0) & (record.collapsed | collapses)
    certain = is_success(ending) & newton.definite & ((collapsed & small) | stuck)

    violation = jnp.where(nearly, 0, largest(gaps))
    candidate = _with_firm_multipliers(problem, as_answer(at, multipliers, scales))
    # Without a measured Hessian the scale of f shrinks with its gradient.
    margin = eps**0.5 * size + eps * jnp.maximum(scales.f, record.best.aux.scales.f)
    margin = jnp.where(record.status == int(Status.PRECISION_LIMIT), 2 * excusable, margin)
    margin = jnp.where(record.doubted, least_gain(problem, size), margin)
    margin += 2 * dot(jnp.abs(multipliers), jnp.abs(gaps))
    record = _ranked(record, candidate, violation, ending, margin)
    record = record._replace(
        age=record.age + 1,
        idle=idle,
        quiet=count,
        collapsed=collapsed,
        move=jnp.where(moved, newton.move, record.move),
        sums=sums,
        promise=promise,
    )
    return _conclude(problem, *control.once((record, ending, certain)))


def _summed(record: Record, f: Array, violation: Array, restoring: Array) -> tuple[Array, Array]:
    """The new `sums`, and whether a whole period has neither lowered f nor halved the violation.

    The merit cannot show a cycle, since its penalty changes with the multipliers.
    """
    earlier, recent = jnp.where(record.age == 0, jnp.inf, record.sums)
    begins = record.age % _PATIENCE == 0
    earlier = jnp.where(begins, recent, earlier)
    recent = jnp.where(begins, 0, recent) + jnp.stack([f, violation])
    idle = (restoring | (recent[0] >= earlier[0])) & (2 * recent[1] >= earlier[1])
    idle &= earlier[1] < jnp.inf
    return jnp.stack([earlier, recent]), idle & ((record.age + 1) % _PATIENCE == 0)


def _ranked(record: Record, point: Point, violation: Array, ending: Array, margin: Array) -> Record:
    """With `point` as the best if it is. To overturn the end of a run it must be clearly better."""
    fall = record.best.aux.objective.f - point.aux.objective.f
    concluded = ~is_running(record.status)
    both_feasible = (violation == 0) & (record.violation == 0)
    better = jnp.where(both_feasible, fall > 0, violation < record.violation)
    clearly = jnp.where(both_feasible, fall > margin, violation < 0.99 * record.violation)
    # Within the tolerance an earlier point may be lower than the solution, by being less feasible.
    solves = is_success(ending) & (~is_success(record.status) | clearly)
    replaces = solves | (better & ~is_success(record.status)) | (clearly & (fall > 0))
    overturns = concluded & replaces & clearly
    status = jnp.where(overturns, code(Status.RUNNING), record.status)
    return record._replace(
        best=control.select(replaces, point, record.best),
        violation=jnp.where(replaces, violation, record.violation),
        status=jnp.where(solves | is_running(status), ending, status),
        checked=record.checked & ~overturns,
        due=jnp.where(
            overturns, jnp.minimum(record.restarts + _RESTARTS, _MOST_RESTARTS), record.due
        ),
    )


def is_last_try(record: Record) -> Array:
    return (record.status == int(Status.INFEASIBLE)) & (record.restarts > record.due + _RESTARTS)


def _start(problem: ConstrainedProblem, record: Record, infeasible: Array) -> Array:
    """Beside the best point. The violation may have a well there, so then it is further away."""
    x, lengths = record.best.x, record.best.aux.scales.x
    pattern = irregular(x, record.restarts // 2)
    pattern = jnp.where(record.restarts % 2 == 0, 1, -1) * (pattern + jnp.sign(pattern) / 2)
    near = _DISTANCE * jnp.minimum(jnp.abs(x) + _DISTANCE * lengths, lengths)
    offset = pattern * jnp.where(
        infeasible, (1 + record.restarts // 2).astype(x.dtype) * lengths, near
    )
    ahead, behind = (problem.project(x + 2 * way) - x for way in (offset, -offset))
    return x + jnp.where(ahead != 0, ahead, behind) / 2


def _conclude(
    problem: ConstrainedProblem, record: Record, ending: Array, certain: Array
) -> Decision:
    seconds = problem.second_start is not None and record.restarts == 0
    impatient = (record.age >= _PATIENCE) & (is_success(record.status) | seconds)
    ended = ~is_running(ending) | impatient
    infeasible = record.status == int(Status.INFEASIBLE)
    final = certain | (record.restarts >= record.due + jnp.where(infeasible, _RESTARTS + 1, 0))
    final |= (ending == int(Status.UNBOUNDED)) | (ending == int(Status.NO_MINIMUM))
    final &= jnp.logical_not(seconds)
    # Once a feasible point is known, a run that cannot find one again has only lost its way.
    lost = infeasible & (record.violation == 0)
    halts = ended & final & (record.violation == 0) & ~record.checked
    halts &= record.status != int(Status.UNBOUNDED)
    status = first_of(
        (halts | ~(ended & final), Status.RUNNING), (lost, Status.STALLED), otherwise=record.status
    )

    restarts, again = ended & ~final, _with_new_run(record)
    start = jnp.where(is_last_try(again), record.best.x, _start(problem, record, infeasible))
    if problem.second_start is not None:
        start = jnp.where(seconds, problem.second_start, start)
    return Decision(control.select(restarts, again, record), status, halts, restarts, start)


def _with_new_run(record: Record) -> Record:
    return record._replace(
        restarts=record.restarts + 1,
        age=0 * record.age,
        quiet=0 * record.quiet,
        promise=jnp.full_like(record.promise, jnp.inf),
    )


def refused(record: Record) -> Record:
    """For a run from the check's point. If that finds nothing lower, the old ending stands."""
    yes = jnp.ones_like(record.checked)
    return _with_new_run(record)._replace(checked=yes, doubted=yes, due=record.restarts)


def _with_firm_multipliers(problem: ConstrainedProblem, best: Point) -> Point:
    """After a failure some multipliers may be of rows that only the last step would have met."""
    _, values, _, multipliers, scales = best.aux
    gaps = from_held_end(values, problem.ends, multipliers)
    held = jnp.abs(gaps) <= allowance(problem, best, scales, _NEARLY)
    return as_answer(best, jnp.where(held, multipliers, 0), scales)
