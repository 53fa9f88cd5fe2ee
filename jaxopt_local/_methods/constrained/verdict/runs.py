"""The runs of a solve under constraints: their best point, and whether to make another."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._convergence.runaway import has_run_away
from ...._jax import control
from ...._linalg.vectors import dot, irregular, largest
from ...._protocol.lagrangian import ConstrainedProblem, as_answer, excess
from ...._protocol.method import Curvature, Point, Step
from ...._protocol.status import (
    Status,
    code,
    first_of,
    is_out_of_budget,
    is_runaway,
    is_running,
    is_success,
)
from ..base import Constrained

# One restart on each side, this share of the variables' size away; and more if they gain.
_RESTARTS, _DISTANCE, _MOST_RESTARTS = 2, 0.1, 10
# A run is given up after so many evaluations, if there is a solution or another start in hand.
_PATIENCE = 100


class Record(NamedTuple):
    """What is kept from one run to the next."""

    best: Point  # The least violating point, or the lowest of the feasible ones.
    violation: Array  # Its largest violation; zero if it is feasible.
    status: Array  # What a run that ended there found, if one has.
    restarts: Array  # Those made so far.
    due: Array  # How many are to be made in all.
    age: Array  # Evaluations since the last of them.
    checked: Array  # Whether the check has seen the best point, or one that is no worse.
    refused: Array  # Whether it has ever refused one.

    @staticmethod
    def blank(problem: ConstrainedProblem) -> "Record":
        zero, never, no = jnp.int32(0), problem.blank.f, jnp.asarray(False)
        due = jnp.int32(_RESTARTS + (problem.second_start is not None))
        return Record(problem.blank, never, code(Status.RUNNING), zero, due, zero, no, no)

    def with_new_run(self) -> "Record":
        return self._replace(restarts=self.restarts + 1, age=jnp.zeros_like(self.age))

    def is_last_try(self) -> Array:
        return (self.status == int(Status.INFEASIBLE)) & (self.restarts > self.due + _RESTARTS)

    def weighed(self, rows: Array) -> Array:
        """The rows' scales. The last try at an infeasible problem keeps the user's own units."""
        return jnp.where(self.is_last_try(), largest(rows), rows)


class SecondOrder(Constrained):
    """A method of runs. Its state has their `record`, the Lagrangian's `hessian` and `scales`."""

    order: ClassVar[int] = 2
    dense: ClassVar[bool] = True

    def default_max_steps(self, n: int) -> int:
        return 3000 + 20 * min(n, 1000)

    def _anew(self, problem: ConstrainedProblem, state: Any, condition: Any, y: Array) -> Any:
        """On this `condition`, the state for another run, from the multipliers `y`."""
        raise NotImplementedError

    def _concluded(self, problem: Any, step: Step, ending: Array, certain: Array) -> Step:
        """The `step` of a run; or after its `ending` a restart, a halt for the check, or a stop."""
        record = step.state.record
        status, halts, restarts = _decided(problem, record, ending, certain)
        state = step.state._replace(record=control.select(restarts, record.with_new_run(), record))
        # The check is on the Lagrangian with the best point's multipliers.
        y = jnp.where(halts, record.best.aux.multipliers, 0)
        return step._replace(
            state=self._anew(problem, state, halts | restarts, y),
            trial=jnp.where(restarts, _start(problem, record), step.trial),
            status=status,
            confirming=is_success(record.status),
            halted=halts,
        )

    def _to_check(self, state: Any, current: Point) -> Point:
        return state.record.best

    def _linear_model(self, state: Any, at: Point) -> Array:
        return state.hessian

    def _resume(self, problem: Any, state: Any, curvature: Curvature | None) -> Any:
        """A run from the check's point. If it finds nothing lower, the old ending stands."""
        old, yes = state.record, jnp.ones_like(state.record.checked)
        record = old.with_new_run()._replace(checked=yes, refused=yes, due=old.restarts)
        return self._anew(
            problem, state._replace(record=record), yes, problem.blank.aux.multipliers
        )

    def _answer(self, problem: Any, state: Any, status: Array, current: Point) -> Point:
        """The best point; or the last, by the user's tolerance or if cut short while infeasible.

        A start may violate little and yet be far off.
        """
        record, last = state.record, as_answer(current, current.aux.multipliers, state.scales)
        by_tolerance = is_success(status) & ~is_success(record.status) & (record.age > 0)
        cut_short = is_out_of_budget(status) & (record.violation > 0)
        takes_last = by_tolerance | cut_short | (record.violation == jnp.inf)
        return control.select(takes_last, last, record.best)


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
    both_feasible = (violation == 0) & (record.violation == 0)
    better = jnp.where(both_feasible, fall > 0, violation < record.violation)
    clearly = jnp.where(both_feasible, fall > margin, violation < 0.99 * record.violation)
    # Within the tolerance an earlier point may be lower than the solution, by being less feasible.
    solves = is_success(ending) & (~is_success(record.status) | clearly)
    replaces = solves | (better & ~is_success(record.status)) | (clearly & (fall > 0))
    overturns = ~is_running(record.status) & replaces & clearly
    status = jnp.where(overturns, code(Status.RUNNING), record.status)
    more = jnp.minimum(record.restarts + _RESTARTS, _MOST_RESTARTS)
    return record._replace(
        best=control.select(replaces, point, record.best),
        violation=jnp.where(replaces, violation, record.violation),
        status=jnp.where(solves | is_running(status), ending, status),
        checked=record.checked & ~overturns,
        age=record.age + 1,
        due=jnp.where(overturns, more, record.due),
    )


def has_diverged(problem: ConstrainedProblem, at: Point) -> Array:
    """Whether x or −f is huge, and f still falls on the way out from the start."""
    objective = at.aux.objective
    return has_run_away(problem, at.x, objective.f) & (dot(objective.grad, at.x - problem.x0) < 0)


def _start(problem: ConstrainedProblem, record: Record) -> Array:
    """Beside the best point; further off if that may be a local minimum of the violation."""
    x, lengths, pair = record.best.x, record.best.aux.scales.x, record.restarts // 2
    pattern = irregular(x, pair)
    pattern = jnp.where(record.restarts % 2 == 0, 1, -1) * (pattern + jnp.sign(pattern) / 2)
    near = _DISTANCE * jnp.minimum(jnp.abs(x) + _DISTANCE * lengths, lengths)
    far = (1 + pair).astype(x.dtype) * lengths
    offset = pattern * jnp.where(record.status == int(Status.INFEASIBLE), far, near)
    ahead, behind = (problem.project(x + 2 * way) - x for way in (offset, -offset))
    start = x + jnp.where(ahead != 0, ahead, behind) / 2
    if problem.second_start is not None:
        start = jnp.where(record.restarts == 0, problem.second_start, start)
    return jnp.where(record.with_new_run().is_last_try(), x, start)


def _decided(
    problem: ConstrainedProblem, record: Record, ending: Array, certain: Array
) -> tuple[Array, Array, Array]:
    """The solve's status, and whether to halt or restart. A `certain` ending needs no restarts."""
    has_second_start = problem.second_start is not None and record.restarts == 0
    too_long = (record.age >= _PATIENCE) & (is_success(record.status) | has_second_start)
    ended = ~is_running(ending) | too_long
    infeasible = record.status == int(Status.INFEASIBLE)
    final = certain | (record.restarts >= record.due + jnp.where(infeasible, _RESTARTS + 1, 0))
    final |= not problem._checked and is_success(ending)
    final |= is_runaway(ending)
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
    return status, halts, ended & ~final
