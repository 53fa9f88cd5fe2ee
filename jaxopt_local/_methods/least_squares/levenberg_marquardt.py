"""The Levenberg-Marquardt method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..._jax.struct import require
from ..._linalg.dense.qr import rank_cutoff
from ..._linalg.vectors import ratio
from ..._protocol.box import Box
from ..._protocol.method import Method, Point, Step
from ..._protocol.problem import Problem
from ..._protocol.status import Status, first_of
from . import halting
from .attempts import Attempt
from .dense_model import DenseModel
from .krylov_model import KrylovModel
from .proposal import Proposal
from .scales import Comparison, Scales, compare, scales_at

_SCALINGS = ("auto", "size", "jacobian", "none")
# The shares of the predicted gain that make a step acceptable, fair and good.
_ACCEPTABLE, _FAIR, _GOOD = 1e-4, 0.25, 0.75
_FASTEST_GROWTH = 32
# How much of the way to a bound is tried after the function has failed on it.
_CAUTION = 0.9


class _Local(NamedTuple):
    """All that changes only with the iterate."""

    scales: Scales
    units: Array
    model: Any
    progress: halting.Progress


class _State(NamedTuple):
    local: _Local
    radius: Array
    length: Array  # Of the step on trial.
    gain: Array  # What the model predicts for it.
    lands: Array  # Whether it ends on a new bound.
    ceiling: Array  # The cost at the start.
    attempt: Attempt


class LevenbergMarquardt(Method):
    """Levenberg-Marquardt: minimise ‖r + Jp‖² + λ‖Dp‖² by QR. O(mn²) a step.

    λ is zero if the Gauss-Newton step fits in the trust region ‖Dp‖ ≤ Δ, and otherwise brings the
    step to its edge. Where J has lost rank, the step is the shortest that solves the problem.

    Attributes:
        scaling: D. "size" measures each variable against the largest magnitude that it has had.
            "jacobian" is Marquardt's and Moré's: the greatest length of its column. "none" is
            Levenberg's: the identity. "auto" is "size", blended with "jacobian" if the entries of
            the start are all alike. If that fails or crawls, or a curve fits no better than a
            constant or has lost rank on the way, it tries "jacobian", then a start ten times as
            large, and then goes on from the best point.
        radius: The first Δ, as a share of ‖Dx₀‖.
        rcond: A column of J counts as dependent if the others explain all but this share of it.
            None suits the accuracy of the Jacobian.
        matrix_free: Never form J, and take the step by conjugate gradients cut off at the edge
            of the region, in O(m + n) memory. "auto" and "size" then mean "jacobian", from an
            estimate of the columns. None chooses this for large problems.

    Reference: Nocedal and Wright, Numerical Optimization, sections 10.3 and 7.1.
    """

    scaling: str = "auto"
    radius: float = 0.15
    rcond: float | None = None
    matrix_free: bool | None = None

    solves: ClassVar[tuple[str, ...]] = ("least_squares",)
    safeguarded: ClassVar[bool] = True
    _halts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.scaling not in _SCALINGS:
            raise ValueError(f"scaling must be one of {_SCALINGS}, not {self.scaling!r}.")
        if not isinstance(self.matrix_free, bool | None):
            raise TypeError(f"matrix_free must be True, False or None, not {self.matrix_free!r}.")
        require(self, "radius", lambda share: share > 0, "positive")
        require(self, "rcond", lambda share: (share >= 0) & (share < 1), "at least 0 and below 1")

    @property
    def dense(self) -> bool:  # type: ignore[override]
        return self.matrix_free is False

    def default_max_steps(self, n: int) -> int:
        return 5000

    def init(self, problem: Problem) -> Step:
        zero, ones = jnp.zeros((), problem.dtype), jnp.ones_like(problem.x0)
        model = (KrylovModel if self.matrix_free else DenseModel).blank(problem)
        local = _Local(Scales.blank(problem), ones, model, halting.Progress.blank(problem))
        state = _State(local, zero, zero, zero, jnp.asarray(False), zero, Attempt.first(problem))
        return Step(state, problem.x0)

    def _retry(
        self, problem: Problem, state: _State, verdict: Array, at: Point, best: Point
    ) -> tuple[Array, _State, Array] | None:
        if not self._has_attempts():
            return None
        retries, attempt, x0 = state.attempt.after_check(
            problem, state.local.scales, verdict, at, best
        )
        return retries, state._replace(attempt=attempt), x0

    def _has_attempts(self) -> bool:
        return self.scaling == "auto" and not self.matrix_free

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        fresh = ~jnp.isfinite(current.f)
        comparison = compare(state.local.scales, current, point)
        accepted, poor, radius = control.cond(
            fresh,
            lambda: (jnp.isfinite(point.f), jnp.asarray(False), state.radius),
            lambda: _judge_step(state, comparison, point.f),
        )
        cautious: Any = False
        if problem.box is not None and not self.matrix_free:
            cautious = state.lands & ~jnp.isfinite(point.f)
            radius = jnp.where(cautious, state.radius, radius)

        if not self.matrix_free:
            point = _by_columns(point)
        at = control.select(accepted, point.bare(), current)
        room = _room(problem, at.x, cautious)

        def moved() -> tuple[_Local, Array]:
            return self._move(problem, state, point, radius, room, fresh)

        if self.matrix_free:
            # Its products read the function's data, which a `cond` would copy for each lane.
            local, radius = control.rarely(accepted, moved, (state.local, radius))
        else:
            local, radius = control.cond(accepted, moved, lambda: (state.local, radius))
        proposal = self._propose(problem, local, radius, room)
        trial, lands = _destination(problem, at.x, proposal.step)
        attempt = state.attempt.counted(jnp.isfinite(at.f))
        if self._has_attempts() and problem.trivial_cost is not None:
            free = jnp.sum(problem.free(at.x, at.grad), dtype=jnp.int32)
            attempt = attempt.with_nullity(free - local.model.reduced.rank())
        after = _State(
            local,
            radius,
            jnp.sqrt(jnp.sum((proposal.step / local.units) ** 2)),
            proposal.gain,
            lands & ~jnp.asarray(cautious),
            jnp.where(fresh, point.f, state.ceiling),
            attempt,
        )

        scales = local.scales
        still = proposal.full & halting.is_negligible(problem, scales, at.x, proposal.step) & ~lands
        collapsed = halting.is_negligible(problem, scales, at.x, point.x - current.x)
        spent = halting.is_close(problem, scales, at.x, proposal)
        spent &= local.model.reducible() <= scales.noise
        halted = still | (poor & (collapsed | spent)) | halting.is_stale(local.progress)
        given_up = after.attempt.is_spent() & self._has_attempts()
        certain: Any = False
        if self.matrix_free:
            least = 2 * (problem.eps + scales.noise**2)
            certain = (
                accepted
                & ~fresh
                & proposal.full
                & (jnp.maximum(state.gain, proposal.gain) <= least)
            )
            certain &= halting.is_own_check(
                problem, scales.columns * at.x, scales.columns * proposal.step
            )
        status = first_of(
            (~jnp.isfinite(at.f) & ~given_up, Status.NON_FINITE), (certain, Status.CONVERGED)
        )
        return Step(after, trial, accepted, status=status, halted=halted | given_up)

    def _cutoff(self, problem: Problem) -> Any:
        return rank_cutoff(problem.eps, problem.n) if self.rcond is None else self.rcond

    def _move(
        self,
        problem: Problem,
        state: _State,
        point: Point,
        radius: Array,
        room: Box | None,
        anew: Array,
    ) -> tuple[_Local, Array]:
        """Linearise at a new iterate. A variable that a bound holds has no column."""
        last = state.local
        columns = jnp.where(problem.free(point.x, point.grad), last.model.columns(point), 0)
        scales = scales_at(problem, point, columns, last.scales.origin, anew)
        units = self._units(problem, scales, point.x, last.units, anew, state.attempt)
        extent = jnp.sqrt(jnp.sum((scales.sizes(point.x) / units) ** 2))
        radius = jnp.where(anew, self.radius * extent, radius)
        model: Any
        if self.matrix_free:
            model = KrylovModel.build(problem, point, scales, units, radius, room)
        else:
            model = DenseModel.build(problem, point, scales, units, self._cutoff(problem))
        progress = control.select(anew, halting.Progress.blank(problem), last.progress)
        return _Local(scales, units, model, progress.after(problem, scales, point)), radius

    def _units(
        self, problem: Problem, scales: Scales, x: Array, last: Array, anew: Array, attempt: Attempt
    ) -> Array:
        """The inverse of D. It starts `anew` where a check has sent the method on."""
        if self.scaling == "none":
            return last
        sizes = scales.sizes(x)
        largest_sizes = jnp.where(anew, sizes, jnp.maximum(last, jnp.abs(x)))
        if self.scaling == "size" and not self.matrix_free:
            return largest_sizes
        columns = KrylovModel.preconditioner(scales.columns) if self.matrix_free else scales.columns
        last = jnp.where(anew, ratio(1, columns, ratio(scales.origin, scales.length, 1)), last)
        marquardt = last / jnp.maximum(last * columns, 1)
        if not self._has_attempts():
            return marquardt
        return attempt.units(problem, scales, x, largest_sizes, marquardt)

    def _propose(
        self, problem: Problem, local: _Local, radius: Array, room: Box | None
    ) -> Proposal:
        if self.matrix_free:
            return local.model.propose(local.units, radius)
        return local.model.propose(local.units, radius, room, self._cutoff(problem))


def _judge_step(state: _State, comparison: Comparison, f: Array) -> tuple[Array, Array, Array]:
    """Whether the step is accepted, whether the model predicted it poorly, and the next radius."""
    quality = -comparison.sharpened(state.local.scales.cost_noise()) / state.gain
    accepted = (quality > _ACCEPTABLE) & (state.gain > 0) & (f <= state.ceiling)
    poor = ~accepted | (quality < _FAIR)
    # The better the prediction, the further the model is likely to hold.
    growth = jnp.maximum(lax.rsqrt(20 * jnp.abs(1 - quality) + _FASTEST_GROWTH**-2), 2)
    kept = jnp.maximum(state.radius, jnp.where(quality > _GOOD, growth * state.length, 0))
    return (
        accepted,
        poor,
        jnp.where(accepted, jnp.where(poor, state.length / 2, kept), state.length / 4),
    )


def _room(problem: Problem, x: Array, cautious: Array) -> Box | None:
    """The steps that stay in the box."""
    if problem.box is None:
        return None
    return Box(*(jnp.where(cautious, _CAUTION * (end - x), end - x) for end in problem.box))


def _destination(problem: Problem, x: Array, step: Array) -> tuple[Array, Array]:
    """x + step, exactly on any bound that it reaches, and whether it reaches a new one."""
    if problem.box is None:
        return x + step, jnp.asarray(False)
    lower, upper = problem.box
    below, above = step <= lower - x, step >= upper - x
    trial = jnp.where(below, lower, jnp.where(above, upper, x + step))
    return trial, jnp.any((below | above) & (step != 0))


def _by_columns(point: Point) -> Point:
    """A branch is handed a matrix row by row, so it gets the transpose, to spare two copies."""
    transpose = point.linear.dense().T
    return point._replace(linear=point.linear._replace(dense=lambda: transpose.T))
