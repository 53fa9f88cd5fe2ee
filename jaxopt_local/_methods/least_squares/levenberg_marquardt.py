"""The Levenberg-Marquardt method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._parts import control
from ..._parts.box import Box
from ..._parts.linalg.qr import rank_cutoff
from ..._parts.problem import Problem
from ..._parts.protocol import Method, Point, Step
from ..._parts.status import Status, code, first_of, is_running
from ..._parts.struct import require
from ..._parts.vectors import ratio
from . import ending, probing
from .dense_model import DenseModel
from .krylov_model import KrylovModel
from .proposal import Proposal
from .site import Comparison, Site, compare, survey

_SCALINGS = ("size", "jacobian", "none")
# The shares of the predicted gain that make a step acceptable, fair and good.
_ACCEPTABLE, _FAIR, _GOOD = 1e-4, 0.25, 0.75
_FASTEST_GROWTH = 32
# How much of the way to a bound is tried after the function has failed on it.
_CAUTION = 0.9


class _Local(NamedTuple):
    """All that changes only with the iterate."""

    site: Site
    units: Array
    model: Any
    progress: ending.Progress


class _State(NamedTuple):
    local: _Local
    radius: Array
    length: Array  # Of the step on trial.
    gain: Array  # What the model predicts for it.
    lands: Array  # Whether it ends on a new bound.
    ceiling: Array  # The cost at the start.
    still: Array  # Negligible Gauss-Newton steps so far.
    probing: probing.Probing


class _Trial(NamedTuple):
    """The evaluation just made, and the iterate from which it was tried."""

    origin: Point
    point: Point
    change: Array
    accepted: Array
    poor: Array


class LevenbergMarquardt(Method):
    """Levenberg-Marquardt: minimise ‖r + Jp‖² + λ‖Dp‖² by QR. O(mn²) a step.

    λ is zero if the Gauss-Newton step fits in the trust region ‖Dp‖ ≤ Δ, and otherwise brings the
    step to its edge. Where J has lost rank, the step is the shortest that solves the problem.

    Attributes:
        scaling: D. "size" measures each variable against the largest magnitude that it has had.
            "jacobian" is Marquardt's and Moré's: the greatest length of its column. "none" is
            Levenberg's: the identity.
        radius: The first Δ, as a share of ‖Dx₀‖.
        rcond: A column of J counts as dependent if the others explain all but this share of it.
            None suits the accuracy of the Jacobian.
        matrix_free: Never form J, and take the step by conjugate gradients cut off at the edge
            of the region, in O(m + n) memory. "size" then means "jacobian", from an estimate of
            the columns. None chooses this for large problems.

    Reference: Nocedal and Wright, Numerical Optimization, sections 10.3 and 7.1.
    """

    scaling: str = "size"
    radius: float = 0.15
    rcond: float | None = None
    matrix_free: bool | None = None

    solves: ClassVar[tuple[str, ...]] = ("least_squares",)
    safeguarded: ClassVar[bool] = True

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
        local = _Local(Site.blank(problem), ones, model, ending.Progress.blank(problem))
        state = _State(
            local, zero, zero, zero, jnp.asarray(False), zero, jnp.int32(0), probing.idle()
        )
        return Step(state, problem.x0)

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        fresh, is_probe = ~jnp.isfinite(current.f), state.probing.made > 0
        comparison = compare(state.local.site, current, point)
        accepted, poor, radius = control.cond(
            fresh | is_probe,
            lambda: _judge_probe(problem, state, comparison, fresh & jnp.isfinite(point.f)),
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
        local, radius = control.cond(
            accepted,
            lambda: self._move(problem, state.local, point, radius, room, fresh, fresh | is_probe),
            lambda: (state.local, radius),
        )
        proposal = self._propose(problem, local, radius, room)
        trial, lands = _destination(problem, at.x, proposal.step)
        still = proposal.full & ending.is_negligible(problem, local.site, at.x, proposal.step)
        after = _State(
            local,
            radius,
            jnp.sqrt(jnp.sum((proposal.step / local.units) ** 2)),
            proposal.gain,
            lands & ~jnp.asarray(cautious),
            jnp.where(fresh, point.f, state.ceiling),
            state.still,
            state.probing,
        )

        def conclude() -> tuple[Array, probing.Probing, Array, Array]:
            last = _Trial(current, point, comparison.change, accepted, poor)
            return self._conclude(problem, after, last, at, proposal, still, trial)

        may_end = still | poor | is_probe | ending.is_stale(local.progress) | (fresh & ~accepted)
        usual = (state.still, state.probing, trial, code(Status.RUNNING))
        count, probes, trial, status = control.rarely(may_end, conclude, usual)
        return Step(after._replace(still=count, probing=probes), trial, accepted, status=status)

    def _cutoff(self, problem: Problem) -> Any:
        return rank_cutoff(problem.eps, problem.n) if self.rcond is None else self.rcond

    def _move(
        self,
        problem: Problem,
        last: _Local,
        point: Point,
        radius: Array,
        room: Box | None,
        fresh: Array,
        anew: Array,
    ) -> tuple[_Local, Array]:
        """Linearise at a new iterate. A variable that a bound holds has no column."""
        columns = jnp.where(problem.free(point.x, point.grad), last.model.columns(point), 0)
        site = survey(problem, point, columns, last.site.origin, fresh)
        units = self._units(site, point.x, last.units, anew)
        extent = jnp.sqrt(jnp.sum((site.sizes(point.x) / units) ** 2))
        radius = jnp.where(anew, self.radius * extent, radius)
        model: Any
        if self.matrix_free:
            model = KrylovModel.build(problem, point, site, units, radius, room)
        else:
            model = DenseModel.build(problem, point, site, units, self._cutoff(problem))
        progress = control.select(anew, ending.Progress.blank(problem), last.progress)
        return _Local(site, units, model, progress.after(problem, site, point)), radius

    def _units(self, site: Site, x: Array, last: Array, anew: Array) -> Array:
        """The inverse of D. It starts `anew` where a probe has led off a plateau."""
        if self.scaling == "none":
            return last
        if self.scaling == "size" and not self.matrix_free:
            return jnp.where(anew, site.sizes(x), jnp.maximum(last, jnp.abs(x)))
        columns = KrylovModel.preconditioner(site.columns) if self.matrix_free else site.columns
        last = jnp.where(anew, ratio(1, columns, ratio(site.origin, site.length, 1)), last)
        return last / jnp.maximum(last * columns, 1)

    def _propose(
        self, problem: Problem, local: _Local, radius: Array, room: Box | None
    ) -> Proposal:
        if self.matrix_free:
            return local.model.propose(local.units, radius)
        return local.model.propose(local.units, radius, room, self._cutoff(problem))

    def _conclude(
        self,
        problem: Problem,
        state: _State,
        last: _Trial,
        at: Point,
        proposal: Proposal,
        still: Array,
        trial: Array,
    ) -> tuple[Array, probing.Probing, Array, Array]:
        """The verdict, if there is one; where the Jacobian has lost rank, after probing."""
        site, units, model, progress = state.local
        reducible, close = model.reducible(), ending.is_close(problem, site, at.x, proposal)
        collapsed = ending.is_negligible(problem, site, at.x, last.point.x - last.origin.x)
        halted = last.poor & (collapsed | (close & (reducible <= site.noise)))
        count = state.still + still.astype(jnp.int32)
        converged = still & ending.is_polished(
            problem, at.x, proposal, reducible, count, state.lands
        )

        def at_halt() -> Array:
            resolved = close | (reducible <= 2 * site.noise)
            turn = last.point.grad - last.origin.grad
            verdict = ending.verdict_at_halt(problem, site, at, turn, last.change, resolved)
            lost = ending.has_run_off(problem, site, at.x, proposal) & ~resolved
            return first_of((lost, Status.STALLED), otherwise=verdict)

        verdict = control.cond(
            (halted | ending.is_stale(progress)) & ~converged,
            at_halt,
            lambda: first_of(
                (~jnp.isfinite(at.f), Status.NON_FINITE), (converged, Status.CONVERGED)
            ),
        )
        free = problem.free(at.x, at.grad)
        if self.matrix_free:
            blind = jnp.any(free & probing.has_no_effect(problem, site, at.x))
        else:
            blind = model.reduced.rank() < jnp.sum(free, dtype=jnp.int32)
        # Residuals that a step could remove leave nothing to look for.
        doubtful = blind & (reducible < 0.5) & probing.has_misfit(site)
        probes = state.probing
        return count, *control.cond(
            jnp.where(probes.made > 0, ~last.accepted, doubtful & ~is_running(verdict)),
            lambda: probing.advance(
                problem, probes, verdict, last.change, site, at, units, proposal.basis
            ),
            lambda: (probing.idle(), trial, verdict),
        )


def _judge_step(state: _State, comparison: Comparison, f: Array) -> tuple[Array, Array, Array]:
    """Whether the step is accepted, whether the model predicted it poorly, and the next radius."""
    quality = -comparison.sharpened(state.local.site.cost_noise()) / state.gain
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


def _judge_probe(
    problem: Problem, state: _State, comparison: Comparison, is_start: Array
) -> tuple[Array, Array, Array]:
    """The same for a probe or for the start, of which the model says nothing."""
    lower = comparison.change < -probing.least_change(problem, state.local.site)
    return is_start | lower, jnp.asarray(False), state.radius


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
