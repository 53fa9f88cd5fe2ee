"""Is this point a minimum under constraints? The test is Newton's step on the KKT conditions.

A point is quiet if it is feasible within rounding, and that step gains no more than the rounding
of the Lagrangian and leads away from no singularity of f. Two quiet points in a row end a run, or
one that the step would not move. If the reduced Hessian is not clearly positive definite there, or
the run ended in any other way, the method starts again from each side of its best point. That
exposes saddles and inflections, of f and of the violation alike. A feasible answer then goes to
`constrained_minimum`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._convergence.runaway import has_run_away
from ...._jax import control
from ...._linalg.vectors import dot, largest, matvec, ratio
from ...._protocol.lagrangian import ConstrainedProblem, Scales, as_answer, excess, from_held_end
from ...._protocol.method import Point
from ...._protocol.problem import Problem
from ...._protocol.status import Status, first_of, is_success
from . import runs
from .runs import Decision, Record

# A variable that heads for zero is resolved down to this share of its scale.
_ZERO_FLOOR = 1e-3
# Newton's steps shrink by far more than this at a regular solution, and by 3/2 at x⁴.
_COLLAPSE = 16
# So many quiet steps in one direction that do not shrink are a tail, or beyond the dtype.
_DRIFT = 8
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
        inside: Whether at least the trust region has not.
        solved: Whether it meets every linearised constraint.
        definite: Whether the Hessian is positive definite where the constraints leave x free.
    """

    move: Array
    multipliers: Array
    gain: Array
    whole: Array
    inside: Array
    solved: Array
    definite: Array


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


def row_terms(at: Point, values: Array) -> Array:
    """The size of the terms of each constraint, which sets its rounding."""
    return jnp.abs(values) + matvec(jnp.abs(at.aux.jacobian), jnp.abs(at.x))


def terms(at: Point, multipliers: Array) -> Array:
    """The same for the Lagrangian."""
    own = jnp.abs(at.aux.objective.f) + dot(jnp.abs(at.aux.objective.grad), jnp.abs(at.x))
    return own + dot(jnp.abs(multipliers), row_terms(at, at.aux.values))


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
    fall: Array,
    measured: Array,
    restoring: Array,
    stuck: Array,
) -> Decision:
    """After each evaluation. It may have `moved` the iterate, and `measured` the Hessian there.

    The trial has `travelled` from the last iterate, with this `fall` in f.
    """
    eps, f, gaps = problem.eps, at.aux.objective.f, excess(at.aux.values, problem.ends)
    multipliers = jnp.where(restoring, 0, newton.multipliers)
    size, tiny = terms(at, multipliers), float(jnp.finfo(problem.dtype).tiny) / eps
    feasible = jnp.all(jnp.abs(gaps) <= allowance(problem, at, scales))
    nearly = jnp.all(jnp.abs(gaps) <= allowance(problem, at, scales, _NEARLY))

    noise = jnp.where(restoring, eps**0.5 * jnp.sum((gaps / scales.rows) ** 2), 16 * eps * size)
    noise += jnp.where(newton.definite | restoring, 0, vanishing(problem, scales))
    negligible = jnp.all(jnp.abs(newton.move) <= resolution(problem, at, scales))
    escapes = _climbs_from_zero(at.x, scales, newton.move, record.move)
    # A restart that is on its way back to a known solution may crawl, but is beside no pole.
    returning = is_success(record.status) & (f >= record.best.aux.objective.f - noise)
    escapes |= moved & ~returning & _slides_off_pole(problem, f, newton.gain, fall)
    vain = (feasible | restoring) & ((newton.gain <= noise + tiny) | negligible) & ~escapes
    quiet = vain & newton.whole
    step, last = newton.move / scales.x, record.move / scales.x
    # At a degenerate point the rows that hold may change for ever, so that no step is whole.
    still = jnp.all(jnp.abs(travelled) <= resolution(problem, at, scales)) & ~escapes
    near = jnp.all(jnp.abs(travelled) <= resolution(problem, at, scales, 1 / 3))
    wanders = (vain & ~newton.whole) | (feasible & near & ~newton.solved)
    idle = jnp.where(still | (wanders & (largest(step) <= largest(last))), 1, 0) + record.idle
    idle = jnp.where(moved, jnp.where(still | wanders, idle, 0), record.idle)
    sums, cycles = runs.summed(record, f, largest(gaps), restoring)
    stuck |= (idle > _DRIFT) | cycles
    small = jnp.all(jnp.abs(newton.move) <= resolution(problem, at, scales, 0.5))
    forces = jnp.stack([at.aux.objective.grad, matvec(at.aux.jacobian.T, multipliers)])
    work = forces * newton.move[None, :]
    sloped = jnp.abs(jnp.sum(work)) > eps**0.75 * jnp.sum(jnp.abs(work))
    drifts = ~small & sloped & (dot(step, last) > 0.9 * dot(last, last))
    count = jnp.where(moved, jnp.where(quiet, record.quiet + 1, 0), record.quiet)
    collapses = moved & ((_COLLAPSE * largest(step) <= largest(last)) | (largest(last) == 0))
    # The next point would be this one again, and its multipliers nearly these.
    arrived = negligible & collapses & near & (record.age > 1)
    rests = quiet & measured & ((count >= 2) | arrived) & (~drifts | (count >= _DRIFT))

    excusable = _EXCUSABLE * jnp.minimum(size, 10 * scales.f)
    promises = (newton.whole | (vain & newton.inside)) & ~restoring & measured
    promises &= newton.gain <= excusable
    promise = jnp.where(promises, f - newton.gain, record.promise)
    kept = jnp.where(promises, multipliers, record.multipliers)
    within_noise = nearly & (jnp.abs(f - promise) <= 2 * excusable)
    outward = dot(step, at.x / scales.x) > 0
    # A search for a feasible point may end far away too, but not downhill.
    fled = has_run_away(problem, at.x, f) & (dot(forces[0], at.x - problem.x0) < 0)
    ending = first_of(
        (fled & nearly, Status.UNBOUNDED),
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
    # A trust region that has collapsed bears the forces that the constraints should.
    multipliers = jnp.where(ending == int(Status.PRECISION_LIMIT), kept, multipliers)
    candidate = _with_firm_multipliers(problem, as_answer(at, multipliers, scales))
    # Without a measured Hessian the scale of f shrinks with its gradient. Beside a pole it is huge.
    both = jnp.stack([scales.f, record.best.aux.scales.f])
    margin = eps**0.5 * size + eps * jnp.where(measured, jnp.min(both), jnp.max(both))
    margin = jnp.where(record.status == int(Status.PRECISION_LIMIT), 2 * excusable, margin)
    margin = jnp.where(record.doubted, least_gain(problem, size), margin)
    margin += 2 * dot(jnp.abs(multipliers), jnp.abs(gaps))
    record = runs.ranked(record, candidate, violation, ending, margin)
    record = record._replace(
        age=record.age + 1,
        idle=idle,
        quiet=count,
        collapsed=collapsed,
        move=jnp.where(moved, newton.move, record.move),
        sums=sums,
        promise=promise,
        multipliers=kept,
    )
    return runs.conclude(problem, *control.once((record, ending, certain)))


def _climbs_from_zero(x: Array, scales: Scales, move: Array, last: Array) -> Array:
    """Whether some tiny variable multiplies with each step, as under a logarithm or a root.

    Its steps are negligible, and at first its gains are too, but they will not stay so.
    """
    share = ratio(move, x)
    steady = jnp.abs(share - ratio(last, x - last)) < share / 4
    return jnp.any(steady & (share > 1 / 4) & (jnp.abs(x) < _ZERO_FLOOR * scales.x))


def _slides_off_pole(problem: Problem, f: Array, gain: Array, fall: Array) -> Array:
    """Whether a step promises about what the last one gained, and that shows in f.

    Beside a pole, rounding x would change f by as much. Towards a minimum, however flat, the
    promise is under three fifths of the last gain.
    """
    return (gain > 0.8 * fall) & (gain < 2 * fall) & (fall > problem.eps**0.5 * jnp.abs(f))


def _with_firm_multipliers(problem: ConstrainedProblem, best: Point) -> Point:
    """After a failure some multipliers may be of rows that only the last step would have met."""
    _, values, _, multipliers, scales = best.aux
    gaps = from_held_end(values, problem.ends, multipliers)
    held = jnp.abs(gaps) <= allowance(problem, best, scales, _NEARLY)
    return as_answer(best, jnp.where(held, multipliers, 0), scales)
