"""The rounds of an augmented Lagrangian method: the verdict on each, and the next one's weights.

Each round ends with the minimiser's own check. At a minimum of the augmented Lagrangian the
gradient of the Lagrangian vanishes for the new multipliers, so what is left of the KKT conditions
is that they have stopped changing: that is feasibility and complementarity in one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._jax import control
from ...._linalg.vectors import dot, largest, ratio
from ...._protocol.lagrangian import ConstrainedProblem, Weights, excess, to_nearest_end
from ...._protocol.method import Point
from ...._protocol.status import Status, code, first_of, is_runaway, is_success

# The first penalty makes a typical violation of every row cost this many typical changes of f.
_FIRST_PENALTY = 10
# A row whose error has not fallen by this factor in a round has its penalty raised by it.
_FACTOR = 10
# A second attempt starts with so many times the first penalties.
_STRONG = 1e4
# So many rounds in a row without a gain in feasibility end the solve.
_PATIENCE, _MOST_ROUNDS = 3, 60
# The penalty has made f irrelevant once it is this many typical changes of f.
_DOMINANT = 1e4
# Fewer evaluations than these in a round say little of what is left to gain.
_FEWEST_EVALUATIONS = 32


class Descent(NamedTuple):
    """How one round has gone."""

    first: Array  # Its first value, ...
    lowest: Array  # ... its lowest, ...
    earlier: Array  # ... and its lowest when the evaluations last reached a power of two.
    recent: Array  # What the second half of those gained, which stands for what is left to gain.
    evaluations: Array

    @staticmethod
    def blank(problem: ConstrainedProblem) -> "Descent":
        never = problem.blank.f
        return Descent(never, never, never, never, jnp.int32(0))

    def after(self, f: Array) -> "Descent":
        count, lowest = self.evaluations + 1, jnp.minimum(self.lowest, f)
        doubles = (count & self.evaluations == 0) & (count >= _FEWEST_EVALUATIONS)
        return Descent(
            jnp.where(count == 1, f, self.first),
            lowest,
            jnp.where(doubles, lowest, self.earlier),
            jnp.where(doubles, self.earlier - lowest, self.recent),
            count,
        )


class Record(NamedTuple):
    """What the rounds so far have reached."""

    last: Point  # The end of the last round that was kept.
    errors: Array  # How far each row was there from feasibility and complementarity.
    best: Point  # The least violating end, or the lowest of the feasible ones.
    violation: Array  # Its largest violation; zero if it is feasible.
    idle: Array  # Rounds in a row that have not lowered the error.
    made: Array  # The rounds of this attempt. The first only samples, at ...
    start: Point  # ... the first point.
    repeated: Array  # Whether this is the second attempt.

    @staticmethod
    def blank(problem: ConstrainedProblem) -> "Record":
        blank, zero, never = problem.blank, jnp.int32(0), problem.blank.aux.multipliers + jnp.inf
        return Record(blank, never, blank, blank.f, zero, zero, blank, zero > 0)


def _within(problem: ConstrainedProblem, errors: Array, at: Point, share: Array | float) -> Array:
    return jnp.all(errors <= share * at.aux.scales.rows + 4 * problem.eps * jnp.abs(at.aux.values))


def is_close(problem: ConstrainedProblem, errors: Array, at: Point) -> Array:
    return _within(problem, errors, at, problem.eps**0.45)


def ranked(problem: ConstrainedProblem, record: Record, point: Point) -> Record:
    gaps = jnp.abs(excess(point.aux.values, problem.ends))
    violation = jnp.where(_within(problem, gaps, point, problem.eps**0.5), 0, largest(gaps))
    lower = (violation == record.violation) & (point.aux.objective.f < record.best.aux.objective.f)
    better = jnp.isfinite(point.f) & ((violation < record.violation) | lower)
    return control.select(better, record._replace(best=point, violation=violation), record)


def errors_of(weights: Weights, at: Point) -> tuple[Array, Array]:
    """e = |Δy|/ρ, which is zero for a row that is feasible and complementary; and ρ."""
    _, multipliers, penalties = weights
    assert penalties is not None
    return ratio(jnp.abs(at.aux.multipliers - multipliers), penalties), penalties


def decide(
    problem: ConstrainedProblem, record: Record, weights: Weights, at: Point, verdict: Array
) -> tuple[Record, Weights, Array, Array]:
    """After a round: the record, the next weights, the solve's status, and whether `at` is kept."""
    eps, opening, scales = problem.eps, record.made == 0, at.aux.scales
    (errors, penalties), gaps = errors_of(weights, at), excess(at.aux.values, problem.ends)
    errors = jnp.where(opening, jnp.inf, errors)
    error, before = largest(errors / scales.rows), largest(record.errors / scales.rows)
    # Values alone place a minimum less well, and a large variable may be mostly an offset.
    tolerance = eps ** (0.55 if at.grad is None else 0.7) / jnp.maximum(largest(scales.x), 1)
    close = is_close(problem, errors, at)
    met = _within(problem, errors, at, tolerance) | (close & (2 * error > before))

    unbounded = is_runaway(verdict)
    dominant = dot(penalties * gaps, gaps) > _DOMINANT * scales.f
    # A round that diverged under a weak penalty is discarded, and made again.
    keeps = opening | (jnp.isfinite(at.f) & ~(unbounded & ~dominant))
    idle = jnp.where(keeps & (error > 0.9 * before) & (dominant | close), record.idle + 1, 0)
    kept = ranked(problem, record, at)._replace(last=at, errors=errors)
    record = control.select(keeps, kept, record)._replace(idle=idle, made=record.made + 1)
    record = record._replace(start=control.select(opening, at, record.start))
    status = first_of(
        (opening & ~jnp.isfinite(at.f), Status.NON_FINITE),
        (unbounded & close, verdict),
        (met & is_success(verdict), Status.CONVERGED),
        (met & (idle > 0), verdict),
        ((idle >= _PATIENCE) & (record.violation > 0), Status.INFEASIBLE),
        ((idle >= _PATIENCE) | (record.made > _MOST_ROUNDS), Status.STALLED),
    )

    lags = _FACTOR * errors / scales.rows > before
    raised = jnp.where(keeps, jnp.where(lags, _FACTOR, 1) * penalties, _FACTOR**2 * penalties)
    # The last rounds at an infeasible problem weigh its rows in the user's own units.
    raised = jnp.where((idle > 1) & (record.violation > 0), _FACTOR * largest(raised), raised)
    first = _first_penalties(problem, record.start)
    y = jnp.where(keeps, at.aux.multipliers, weights.multipliers)
    going_on = record, Weights(weights.objective, y, jnp.where(opening, first, raised)), status
    again = (status == int(Status.INFEASIBLE)) & ~record.repeated
    return *control.select(again, _second_attempt(record, first), going_on), keeps


def _first_penalties(problem: ConstrainedProblem, start: Point) -> Array:
    """Each row gets an equal share. A row that is flat at the start is measured by its slack."""
    scales = start.aux.scales
    rows = jnp.maximum(scales.rows, to_nearest_end(start.aux.values, problem.ends))
    return _FIRST_PENALTY / max(len(rows), 1) * scales.f / rows / rows


def _second_attempt(record: Record, first: Array) -> tuple[Record, Weights, Array]:
    """An infeasible end is tried once more from the start, with strong penalties.

    Weak ones let f lead to where the violation is stationary, such as T = 0 for a least time T.
    """
    record = record._replace(
        last=record.start, errors=record.errors + jnp.inf, idle=jnp.int32(0), made=jnp.int32(1),
        repeated=jnp.asarray(True),
    )  # fmt: skip
    strong = Weights(jnp.ones((), first.dtype), jnp.zeros_like(first), _STRONG * first)
    return record, strong, code(Status.RUNNING)
