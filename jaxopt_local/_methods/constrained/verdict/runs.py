"""The runs of one solve by SQP: their best point, and whether and where to make another."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._jax import control
from ...._linalg.vectors import irregular
from ...._protocol.lagrangian import ConstrainedProblem
from ...._protocol.method import Point
from ...._protocol.status import Status, code, first_of, is_running, is_success

# One restart on each side, this share of the variables' size away; and more if they gain.
_RESTARTS, _DISTANCE, _MOST_RESTARTS = 2, 0.1, 10
# A run is given up after so many evaluations, if there is a solution or another start in hand.
# It is also the period over which a run must gain, or count as a cycle.
_PATIENCE = 100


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
        promise: The f promised by the last step whose gain could be put down to noise, and which
            the trust region had not cut short.
        multipliers: That step's.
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
    multipliers: Array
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
            multipliers=problem.blank.aux.multipliers, checked=zero > 0, doubted=zero > 0,
        )  # fmt: skip


class Decision(NamedTuple):
    """The solve's status, or a halt for the check; and whether to start again, and from where."""

    record: Record
    status: Array
    halts: Array
    restarts: Array
    start: Array


def summed(record: Record, f: Array, violation: Array, restoring: Array) -> tuple[Array, Array]:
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


def ranked(record: Record, point: Point, violation: Array, ending: Array, margin: Array) -> Record:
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


def conclude(
    problem: ConstrainedProblem, record: Record, ending: Array, certain: Array
) -> Decision:
    seconds = problem.second_start is not None and record.restarts == 0
    impatient = (record.age >= _PATIENCE) & (is_success(record.status) | seconds)
    ended = ~is_running(ending) | impatient
    infeasible = record.status == int(Status.INFEASIBLE)
    final = certain | (record.restarts >= record.due + jnp.where(infeasible, _RESTARTS + 1, 0))
    final |= not problem._checked and is_success(ending)
    final |= (ending == int(Status.UNBOUNDED)) | (ending == int(Status.NO_MINIMUM))
    final &= jnp.logical_not(seconds)
    # Once a feasible point is known, a run that cannot find one again has only lost its way.
    lost = infeasible & (record.violation == 0)
    halts = ended & final & (record.violation == 0) & ~record.checked & problem._checked
    halts &= record.status != int(Status.UNBOUNDED)
    # So many runs follow only a verdict of infeasible, which one that stalls does not overturn.
    still = (record.violation > 0) & (record.restarts > 2 * _RESTARTS)
    status = first_of(
        (halts | ~(ended & final), Status.RUNNING),
        (lost, Status.STALLED),
        (still & (record.status == int(Status.STALLED)), Status.INFEASIBLE),
        otherwise=record.status,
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
