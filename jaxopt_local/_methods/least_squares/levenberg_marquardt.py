"""The Levenberg-Marquardt method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..._jax.struct import require
from ..._linalg.dense.qr import rank_cutoff
from ..._linalg.iterative.equilibration import without_scatter
from ..._linalg.vectors import dot, irregular
from ..._protocol.box import Box
from ..._protocol.method import Method, Point, Step
from ..._protocol.problem import Problem
from ..._protocol.status import Status, first_of
from .attempts import MARQUARDT, Attempt
from .certificate import ending, has_settled, is_minimum, is_within_jump
from .dense_model import DenseModel
from .krylov_model import KrylovModel, jacobian_and_columns
from .proposal import Proposal
from .scales import Scales, decrease, lengths, scales_at

_SCALINGS = ("auto", "size", "jacobian", "none")
# The shares of the predicted gain that make a step acceptable, fair and good.
_ACCEPTABLE, _FAIR, _GOOD = 1e-4, 0.25, 0.75
# The factor on the radius after a step that the model predicted exactly.
_FASTEST_GROWTH = 32
# How much of the way to a bound is tried after the function has failed on it.
_CAUTION = 0.9
# A variable of little effect may move up to this many times its size, and no further.
_MOST_LEEWAY = 10
# Accepted steps that do not lower the cost before the solve counts as halted.
_PATIENCE = 30


class _Local(NamedTuple):
    """All that changes only with the iterate."""

    scales: Scales
    units: Array  # The inverse of D.
    model: Any
    nullity: Array  # How many directions have no effect, of those that no bound holds.


class _Trial(NamedTuple):
    """The step on trial."""

    length: Array
    gain: Array  # What the model predicts for it.
    final: Array  # Whether it is a Gauss-Newton step that is negligible, or only fits rounding.
    lands: Array  # Whether it ends on a new bound.


class _State(NamedTuple):
    local: _Local
    trial: _Trial
    radius: Array
    f0: Array  # The cost at the last start.
    idle: Array  # The accepted steps since then that have not lowered it.
    f_to_beat: Array  # The least cost at any start or halt.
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
            constant or has lost rank on the way, it tries "jacobian", then short steps from a
            start ten times as large, then the best point's mirror image, and then the best point.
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
    _sparse: ClassVar[bool] = False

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
        no, count = jnp.asarray(False), jnp.int32(0)
        model = (KrylovModel if self.matrix_free else DenseModel).blank(problem)
        local = _Local(Scales(zero, ones, ones, ones, zero), ones, model, count)
        trial, attempt = _Trial(zero, zero, no, no), Attempt.first(problem)
        return Step(_State(local, trial, zero, zero, count, attempt.record, attempt), problem.x0)

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        fresh, last, before = current.f == jnp.inf, state.trial, state.local.scales
        under_way, fall = ~fresh, decrease(before, current, point)
        accepted, poor, state = _judged(state, current, point, fall, fresh)
        was_final, poor = last.final & under_way, poor & under_way
        if self._has_attempts() and problem._checked:
            state = state._replace(radius=state.attempt.limited(state.radius))
        at = control.select(accepted, point.bare(), current)
        cautious = None
        if problem.box is not None and not self.matrix_free:
            cautious = last.lands & ~jnp.isfinite(point.f)
            state = state._replace(radius=jnp.where(cautious, last.length, state.radius))
        room = _room(problem, at.x, cautious)
        state = self._moved_if(accepted, problem, state, point, room, fresh)

        proposal, scales = self._propose(problem, state, room), state.local.scales
        x, lands = _destination(problem, at.x, proposal.step)
        if problem.box is not None:
            proposal = proposal._replace(full=proposal.full & ~lands)
        final, stationary, stuck = ending(problem, scales, at.x, proposal, was_final, poor)
        length = jnp.sqrt(jnp.sum((proposal.step / state.local.units) ** 2))
        lands = last.lands if cautious is None else lands & ~cautious
        state = state._replace(trial=_Trial(length, proposal.gain, final, lands))

        halted, non_finite = stationary | stuck | (state.idle >= _PATIENCE), at.f == jnp.inf
        if self.matrix_free:
            # Unless this step is final, the last one's gain is weighed against the present ‖r‖².
            last_gain = last.gain * jnp.where(final, 1, before.length / scales.length) ** 2
            stationary = accepted & has_settled(problem, scales, at, proposal, last_gain)
        elif problem._checked:
            stationary |= stuck & is_within_jump(fall, state.local.model.reduced.c)
        certain = problem._checked and _is_certain(problem, state, at, stationary & under_way)
        if self._has_attempts() and problem._checked:
            attempt = state.attempt.counted(problem, at.f, non_finite, state.local.nullity)
            state, spent = state._replace(attempt=attempt), attempt.is_spent()
            halted, non_finite = halted | spent, non_finite & ~spent
        if problem._checked:
            least = jnp.where(fresh | halted, jnp.minimum(state.f_to_beat, at.f), state.f_to_beat)
            state = state._replace(f_to_beat=least)
        status = first_of((non_finite, Status.NON_FINITE), (certain, Status.CONVERGED))
        return Step(state, x, accepted, status=status, halted=halted)

    def _has_attempts(self) -> bool:
        return self.scaling == "auto" and not self.matrix_free

    def _doubtful(self, problem: Problem, state: _State) -> Array | None:
        known = self._has_attempts() and problem.trivial_cost is not None
        return state.attempt.doubtful if known else None

    def _retry(
        self, problem: Problem, state: _State, verdict: Array, at: Point, best: Point
    ) -> tuple[Array, _State, Array] | None:
        if not self._has_attempts():
            return None
        retries, attempt, x0 = state.attempt.after_check(problem, verdict, at, best)
        return retries, state._replace(attempt=attempt), x0

    def _cutoff(self, problem: Problem) -> Any:
        return rank_cutoff(problem.eps, problem.n) if self.rcond is None else self.rcond

    def _moved_if(
        self,
        accepted: Array,
        problem: Problem,
        state: _State,
        point: Point,
        room: Box | None,
        fresh: Array,
    ) -> _State:
        """Linearise at a new iterate. A variable that a bound holds has no column."""
        last = state.local
        point = point if self.matrix_free else _by_columns(point)

        def moved() -> tuple[_Local, Array]:
            if self.matrix_free:
                jacobian, columns = jacobian_and_columns(problem, point, self._sparse)
            else:
                columns = lengths(point.linear.dense().T)
            free = jnp.int32(problem.n)
            if problem.box is not None:
                movable = problem.free(point.x, point.grad)
                columns, free = jnp.where(movable, columns, 0), jnp.sum(movable, dtype=jnp.int32)
            scales = scales_at(problem, point, columns, last.scales.origin, fresh)
            units = self._units(problem, state, scales, fresh)
            extent = scales.sizes / units
            radius = jnp.where(fresh, self.radius * jnp.sqrt(dot(extent, extent)), state.radius)
            if self.matrix_free:
                krylov = KrylovModel.build(problem, point, jacobian, scales, units, radius, room)
                return _Local(scales, units, krylov, last.nullity), radius
            model = DenseModel.build(problem, point, scales, units, self._cutoff(problem))
            return _Local(scales, units, model, free - model.rank()), radius

        if self.matrix_free:
            # Its products read the function's data, which a `cond` would copy for each lane.
            local, radius = control.rarely(accepted, moved, (last, state.radius))
        else:
            local, radius = control.cond(accepted, moved, lambda: (last, state.radius))
        return state._replace(local=local, radius=radius)

    def _units(self, problem: Problem, state: _State, scales: Scales, fresh: Array) -> Array:
        """The inverse of D."""
        last, columns = state.local.units, scales.columns
        largest = float(jnp.finfo(problem.dtype).max) ** 0.9
        if self.scaling == "none":
            return last

        def by_columns(columns: Array) -> Array:
            # Without a column, a variable is taken to explain the residuals over its own size.
            first = jnp.where(columns > 0, 1 / columns, scales.origin / scales.length)
            units = jnp.where(fresh, jnp.minimum(first, largest), last)
            return units / jnp.maximum(units * columns, 1)

        if self._sparse:
            # A column's greatest length is halved at each iterate, to follow one that shrinks.
            last = jnp.where(columns > 0, jnp.minimum(2 * last, largest), last)
        elif self.matrix_free:
            # Variables that start equal would otherwise stay so, and end on a saddle.
            columns = without_scatter(columns) * (1 + irregular(columns) / 100)
        if self.matrix_free or self.scaling == "jacobian":
            return by_columns(columns)
        units = jnp.where(fresh, scales.sizes, jnp.maximum(last, scales.sizes))
        if self.scaling == "size":
            return units
        units = jnp.where(_is_uniform(problem.x0), _blended(scales), units)
        if not problem._checked:
            return units
        return jnp.where(state.attempt.number == MARQUARDT, by_columns(columns), units)

    def _propose(self, problem: Problem, state: _State, room: Box | None) -> Proposal:
        model, units = state.local.model, state.local.units
        if self.matrix_free:
            return model.propose(units, state.radius)
        return model.propose(units, state.radius, room, self._cutoff(problem))


class SparseLevenbergMarquardt(LevenbergMarquardt):
    """The form for large problems, on the entries of `problem.pattern` in place of products."""

    radius: float = 1e8  # The Gauss-Newton step is tried first.
    matrix_free: bool | None = True

    _sparse: ClassVar[bool] = True


def _judged(
    state: _State, current: Point, point: Point, fall: Array, fresh: Array
) -> tuple[Array, Array, _State]:
    """Whether the step is accepted, whether the model predicted it poorly, and the next radius."""
    length, gain, *_ = state.trial
    gain_ratio = fall / gain
    accepted = (gain_ratio > _ACCEPTABLE) & (gain > 0) & (point.f <= state.f0)
    poor = ~accepted | (gain_ratio < _FAIR)
    # The better the prediction, the further the model is likely to hold.
    growth = jnp.maximum(lax.rsqrt(20 * jnp.abs(1 - gain_ratio) + _FASTEST_GROWTH**-2), 2)
    kept = jnp.maximum(state.radius, jnp.where(gain_ratio > _GOOD, growth * length, 0))
    idle = state.idle + (accepted & (point.f >= current.f)).astype(jnp.int32)
    state = state._replace(
        radius=jnp.where(accepted, jnp.where(poor, length / 2, kept), length / 4),
        f0=jnp.where(fresh, point.f, state.f0),
        idle=jnp.where(fresh, 0, idle),
    )
    return jnp.where(fresh, jnp.isfinite(point.f), accepted), poor, state


def _is_certain(problem: Problem, state: _State, at: Point, stationary: Array) -> Array:
    """Whether x is a minimum. A point that is no lower than a start or a halt is left to the check.

    A start may be stationary by symmetry, and the check has to compare a restart with its halt.
    """
    scales, _, model, _ = state.local
    # Where J has no factors, the lengths of its columns stand for its pivots.
    pivots = model.effects(stationary) if isinstance(model, DenseModel) else scales.columns
    return stationary & is_minimum(problem, scales, at, pivots) & (at.f < state.f_to_beat)


def _is_uniform(x0: Array) -> Array:
    """A start such as all ones says nothing of the variables' sizes."""
    start = jnp.abs(x0)
    return jnp.all((start == 0) | (start == jnp.max(start)))


def _blended(scales: Scales) -> Array:
    """The geometric mean of the units by sizes and by columns.

    Sizes alone hold back a variable that starts far too small. Columns alone let one of little
    effect leap to where it has none.
    """
    effects = scales.columns * scales.sizes
    return scales.sizes * jnp.fmin(jnp.sqrt(jnp.max(effects) / effects), _MOST_LEEWAY)


def _room(problem: Problem, x: Array, cautious: Array | None) -> Box | None:
    """The steps that stay in the box."""
    if problem.box is None:
        return None
    share = 1 if cautious is None else jnp.where(cautious, _CAUTION, 1).astype(x.dtype)
    return Box(*(share * (end - x) for end in problem.box))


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
