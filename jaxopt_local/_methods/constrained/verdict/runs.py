"""The runs of a solve under constraints: their best point, and whether to make another."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._convergence.runaway import has_run_away
from ...._jax import control
from ...._linalg.vectors import dot, irregular
from ...._protocol.lagrangian import ConstrainedProblem, excess
from ...._protocol.method import Point
from ...._protocol.status import Status, code, first_of, is_out_of_budget, is_running, is_success

# One restart on each side, this share of the variables' size away; and more if they gain.
_RESTARTS, _DISTANCE, _MOST_RESTARTS = 2, 0.1, 10
# A run is given up after so many evaluations, if there is a solution or another start in hand.
_PATIENCE = 100


class Record(NamedTuple):
    """What is kept from one run to the next.

    Attributes:
        best: The least violating point, or the lowest of the feasible ones.
        violation: Its largest violation; zero if it is feasible.
        status: What a run that ended there found, if one has.
        restarts: Those made so far.
        due: How many are to be made in all.
        age: Evaluations since the last of them.
        checked: Whether the check has seen the best point, or one that is no worse.
        refused: Whether it has ever refused one.
    """

    best: Point
    violation: Array
    status: Array
    restarts: Array
    due: Array
    age: Array
    checked: Array
    refused: Array

    @staticmethod
    def blank(problem: ConstrainedProblem) -> "Record":
        zero, never, no = jnp.int32(0), problem.blank.f, jnp.asarray(False)
        due = jnp.int32(_RESTARTS + (problem.second_start is not None))
        return Record(problem.blank, never, code(Status.RUNNING), zero, due, zero, no, no)


class Decision(NamedTuple):
    """The solve's status, or a halt for the check; and whether to start again, and from where."""

    record: Record
    status: Array
    halts: Array
    restarts: Array
    start: Array


def ranked(
    problem: ConstrainedProblem,
    record: Record,
    point: Point,
    feasible: Array,
    terms: Array,
    ending: Array,
) -> Record:
    """With `point` as the best if it is. To overturn the end of a run it must be clearly better.

    f must then be lower by √ε of the Lagrangian's `terms`, or after a refusal by 2ε of them; and
    also by 2|y|ᵀ|violation|, since a point can be that much lower just by being infeasible.
    """
    gaps, eps = jnp.abs(excess(point.aux.values, problem.ends)), problem.eps
    violation = jnp.where(feasible, 0, jnp.max(gaps, initial=0))
    y = jnp.abs(point.aux.multipliers) + jnp.abs(record.best.aux.multipliers)
    # A run that ended short of rounding would be overturned by each probe of the check.
    strict = record.refused & (record.status != int(Status.PRECISION_LIMIT))
    margin = jnp.where(strict, 2 * eps * terms, eps**0.5 * terms + eps * point.aux.scales.f)
    margin += 2 * dot(y, gaps)
    fall = record.best.aux.objective.f - point.aux.objective.f
    has_ended = ~is_running(record.status)
    both_feasible = (violation == 0) & (record.violation == 0)
    better = jnp.where(both_feasible, fall > 0, violation < record.violation)
    clearly = jnp.where(both_feasible, fall > margin, violation < 0.99 * record.violation)
    # Within the tolerance an earlier point may be lower than the solution, by being less feasible.
    solves = is_success(ending) & (~is_success(record.status) | clearly)
    replaces = solves | (better & ~is_success(record.status)) | (clearly & (fall > 0))
    overturns = has_ended & replaces & clearly
    status = jnp.where(overturns, code(Status.RUNNING), record.status)
    return record._replace(
        best=control.select(replaces, point, record.best),
        violation=jnp.where(replaces, violation, record.violation),
        status=jnp.where(solves | is_running(status), ending, status),
        checked=record.checked & ~overturns,
        age=record.age + 1,
        due=jnp.where(
            overturns, jnp.minimum(record.restarts + _RESTARTS, _MOST_RESTARTS), record.due
        ),
    )


def has_diverged(problem: ConstrainedProblem, at: Point) -> Array:
    """Whether x or −f is huge, and f still falls on the way out from the start."""
    objective = at.aux.objective
    return has_run_away(problem, at.x, objective.f) & (dot(objective.grad, at.x - problem.x0) < 0)


def is_last_try(record: Record) -> Array:
    return (record.status == int(Status.INFEASIBLE)) & (record.restarts > record.due + _RESTARTS)


def _start(problem: ConstrainedProblem, record: Record, infeasible: Array) -> Array:
    """Beside the best point; further off if that may be a local minimum of the violation."""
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
    """Go on, restart, halt for the check or stop. A `certain` ending needs no more restarts."""
    has_second_start = problem.second_start is not None and record.restarts == 0
    too_long = (record.age >= _PATIENCE) & (is_success(record.status) | has_second_start)
    ended = ~is_running(ending) | too_long
    infeasible = record.status == int(Status.INFEASIBLE)
    final = certain | (record.restarts >= record.due + jnp.where(infeasible, _RESTARTS + 1, 0))
    final |= not problem._checked and is_success(ending)
    final |= (ending == int(Status.UNBOUNDED)) | (ending == int(Status.NO_MINIMUM))
    final &= jnp.logical_not(has_second_start)
    # Once a feasible point is known, a run that cannot find one again has only stalled.
    was_feasible = infeasible & (record.violation == 0)
    halts = ended & final & (record.violation == 0) & ~record.checked
    halts &= problem._checked and problem.pattern is None
    halts &= record.status != int(Status.UNBOUNDED)
    # So many restarts follow only a verdict of infeasible. A run that stalls does not overturn it.
    was_infeasible = (record.violation > 0) & (record.restarts > 2 * _RESTARTS)
    status = first_of(
        (halts | ~(ended & final), Status.RUNNING),
        (was_feasible, Status.STALLED),
        (was_infeasible & (record.status == int(Status.STALLED)), Status.INFEASIBLE),
        otherwise=record.status,
    )

    restarts, again = ended & ~final, _with_new_run(record)
    start = jnp.where(is_last_try(again), record.best.x, _start(problem, record, infeasible))
    if problem.second_start is not None:
        start = jnp.where(has_second_start, problem.second_start, start)
    return Decision(control.select(restarts, again, record), status, halts, restarts, start)


def _with_new_run(record: Record) -> Record:
    return record._replace(restarts=record.restarts + 1, age=jnp.zeros_like(record.age))


def answer(record: Record, status: Array, last: Point) -> Point:
    """The best point; or the `last`, by the user's tolerance or if cut short while infeasible.

    A start may violate little and yet be far off, so a solve that is cut short keeps its iterate.
    """
    by_tolerance = is_success(status) & ~is_success(record.status) & (record.age > 0)
    cut_short = is_out_of_budget(status) & (record.violation > 0)
    return control.select(
        by_tolerance | cut_short | (record.violation == jnp.inf), last, record.best
    )


def after_refusal(record: Record) -> Record:
    """For a run from the check's point. If that finds nothing lower, the old ending stands."""
    yes = jnp.ones_like(record.checked)
    return _with_new_run(record)._replace(checked=yes, refused=yes, due=record.restarts)
