"""The verdict on the rounds of an augmented Lagrangian method.

Each round ends with the minimiser's own check. At a minimum of the augmented Lagrangian the
gradient of the Lagrangian vanishes for the new multipliers, so what is left of the KKT conditions
is that they have stopped changing: that is feasibility and complementarity in one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...._jax import control
from ...._linalg.vectors import dot, largest
from ...._protocol.lagrangian import ConstrainedProblem, Scales, as_answer, excess
from ...._protocol.method import Point
from ...._protocol.status import Status, first_of, is_success

# So many rounds in a row without a gain in feasibility end the solve.
_PATIENCE, _MOST_ROUNDS = 3, 60
# The penalty has made f irrelevant once it is this many typical changes of f.
_DOMINANT = 1e4
# Fewer evaluations than these in a round say little of what is left to gain.
_FEWEST_EVALUATIONS = 32


class Descent(NamedTuple):
    """How one round has gone.

    Attributes:
        first: Its first value, ...
        lowest: ... its lowest, ...
        earlier: ... and its lowest when the `evaluations` last reached a power of two.
        recent: What the second half of those gained, which stands for what is left to gain.
    """

    first: Array
    lowest: Array
    earlier: Array
    recent: Array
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
    """What the rounds so far have reached.

    Attributes:
        last: The end of the last round that was kept.
        errors: How far each row was there from feasibility and complementarity.
        best: The least violating end, or the lowest of the feasible ones.
        violation: Its largest violation; zero if it is feasible.
        idle: Rounds in a row that have not lowered the error.
        made: The rounds so far.
        start: The first point, ...
        penalties: ... and the first penalties.
        repeated: Whether the rounds have begun there again.
    """

    last: Point
    errors: Array
    best: Point
    violation: Array
    idle: Array
    made: Array
    start: Point
    penalties: Array
    repeated: Array

    @staticmethod
    def blank(problem: ConstrainedProblem) -> "Record":
        blank, zero = problem.blank, jnp.int32(0)
        none = blank.aux.multipliers
        return Record(blank, none + jnp.inf, blank, blank.f, zero, zero, blank, none, zero > 0)

    def begun_again(self) -> "Record":
        return self._replace(
            last=self.start, errors=self.errors + jnp.inf, idle=0 * self.idle,
            made=0 * self.made + 1, repeated=self.repeated | True,
        )  # fmt: skip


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


def decide(
    problem: ConstrainedProblem,
    record: Record,
    at: Point,
    errors: Array,
    penalties: Array,
    scales: Scales,
    verdict: Array,
) -> tuple[Record, Array, Array]:
    """After a round: the record, the solve's status, and whether to go on from its end."""
    eps, opening = problem.eps, record.made == 0
    at, gaps = as_answer(at, at.aux.multipliers, scales), excess(at.aux.values, problem.ends)
    errors = jnp.where(opening, jnp.inf, errors)
    error, before = largest(errors / scales.rows), largest(record.errors / scales.rows)
    # Values alone place a minimum less well, and a large variable may be mostly an offset.
    tolerance = eps ** (0.55 if at.grad is None else 0.7) / jnp.maximum(largest(scales.x), 1)
    close = is_close(problem, errors, at)
    met = _within(problem, errors, at, tolerance) | (close & (2 * error > before))

    unbounded = (verdict == int(Status.UNBOUNDED)) | (verdict == int(Status.NO_MINIMUM))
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
    return record, status, keeps
