"""A trust region on a quadratic that interpolates the values seen."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.memory import is_too_large
from ..._jax.struct import require
from ..._linalg.dense.truncated_cg import truncated_cg
from ..._linalg.vectors import dot, entry, largest, matmul, outer, ratio, safe_sqrt
from ..._protocol.method import Point, Step
from ..._protocol.problem import Problem
from .agreement import COARSE
from .draws import Draws
from .interpolation import Interpolation
from .restarts import Move
from .search import Scaled

# A point beyond this many radii is too far to make the model accurate within the region.
_FAR = 4
# The shares of the predicted decrease that make a step fair, and good.
_FAIR, _GOOD = 0.1, 0.7
# The power by which a variable's radius follows its effect on the model, in one step.
_BALANCING = 0.1
# A new round of an augmented Lagrangian starts with so many times the last radii.
_GROWTH = 10


class _Trial(NamedTuple):
    """What is known of the pending point."""

    scores: Array  # For each point, how well the trial would take its place.
    decrease: Array  # What the model predicts.
    length: Array  # In radii.
    explores: Array  # Whether it is to improve the geometry of the points, and not to lower f.
    any_far: Array  # Whether some point was more than `_FAR` radii away.


class _State(NamedTuple):
    points: Array
    values: Array  # +inf leaves a place free.
    radii: Array  # The region is ‖(x − best) / radii‖ ≤ 1.
    hessian: Array  # In those units.
    number: Array  # Of the pending trial.
    trial: _Trial


class QuadraticModel(Scaled):
    """A trust-region method without derivatives, in the manner of Powell's BOBYQA.

    It first evaluates x and x ± the scale along each axis. From then on a quadratic interpolates
    the latest points, with the least change to its Hessian, and each step minimises that within
    the region and the bounds. The trial replaces the point whose Lagrange function is largest at
    it, weighted by distance. After a poor step, a far point is moved to where its Lagrange
    function peaks. Each variable's radius follows its curvature. It needs the fewest evaluations
    of all the searches on a smooth function. A step costs O(n³), and it uses no key.

    Attributes:
        points: How many the model interpolates, from 2n + 1 to (n + 1)(n + 2)/2. None takes as
            many as it can, up to 6n + 1.
        scale: The first steps: a number, or one for each variable. None takes a quarter of the
            bounds, or else of x0.
        restart: Go on when a fresh search near the end point finds a better one. If False, that
            ends the solve as `STALLED`.

    Reference: Powell, The BOBYQA Algorithm for Bound Constrained Optimization without
    Derivatives, 2009.
    """

    points: int | None = None

    dense: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "points", lambda count: count.dtype.kind in "iu", "a whole number")

    def default_max_steps(self, n: int) -> int:
        return 3000 + 1000 * n

    def _rarely_stalls(self, problem: Problem) -> bool:
        return problem.eps <= COARSE

    def _point_count(self, n: int, dtype: Any) -> int:
        most = (n + 1) * (n + 2) // 2
        if self.points is not None and not 2 * n < self.points <= most:
            raise ValueError(
                f"QuadraticModel: points must be from {2 * n + 1} to {most} for {n} variables, "
                f"not {self.points}."
            )
        points = self.points or min(most, 6 * n + 1)
        if is_too_large(points + n, points + n, dtype):
            raise ValueError(
                f"QuadraticModel: {points:,} points in {n:,} variables would not fit in memory. "
                "Use method='inertial-shaker'."
            )
        return points

    def start_run(self, problem: Problem, start: Array, scale: Array, draws: Draws) -> Move:
        n, m, dtype = problem.n, self._point_count(problem.n, problem.dtype), problem.dtype
        first, second = scale, -scale
        if problem.box is not None:
            # Beside a bound, both go to the side with more room.
            down, up = (end - start for end in problem.box)
            first = jnp.clip(jnp.where(up < -down, second, first), down, up)
            second = jnp.where(jnp.clip(-first, down, up) == -first, -first, first / 2)
        places: Any = np.eye(m, 2 * n, -1, dtype)
        points = start[None] + matmul(places, jnp.concatenate([jnp.diag(first), jnp.diag(second)]))
        values, hessian = np.full(m, np.inf, dtype), np.zeros((n, n), dtype)
        trial: Any = np.eye(m, dtype=dtype)[0], dtype.type(0), dtype.type(0), np.True_, np.False_
        state = _State(points, values, scale, hessian, np.int32(0), _Trial(*trial))  # type: ignore[arg-type]
        return Move(state, start)

    def continue_run(self, problem: Problem, state: _State, point: Point, draws: Draws) -> Move:
        state, poor = _updated(state, point)
        best = entry(state.points, jnp.argmin(state.values))
        initial = state.number <= 2 * problem.n  # The first points lie along the axes.
        room: Any = (-np.inf, np.inf)
        if problem.box is not None:
            # A little too long, so that a step to a bound is projected onto it exactly.
            radii = state.radii * (1 - 4 * problem.eps)
            room = tuple((end - best) / radii for end in problem.box)
        s, hessian, trial = _proposed(state, best, room, poor, initial)
        x = jnp.where(initial, entry(state.points, state.number), best + s * state.radii)
        return Move(state._replace(hessian=hessian, trial=trial), x)

    def _next_round(self, problem: Problem, state: Any) -> Step:
        """The function has changed a little, so its curvature and its units are worth keeping."""
        old = state.search
        growth = jnp.minimum(_GROWTH, 1 / largest(old.radii / self.first_scale(problem)))
        first = self.replace(scale=growth * old.radii).init(problem)
        search = first.state.search._replace(hessian=growth**2 * old.hessian)
        return first._replace(state=first.state._replace(search=search))


def _updated(state: _State, point: Point) -> tuple[_State, Array]:
    """With the new point and the new radii; and whether the step was poor."""
    scores, decrease, length, explores, any_far = state.trial
    least, places = jnp.min(state.values), np.arange(len(scores))
    kept = (places == jnp.argmin(state.values)) & (point.f >= least) & (least < jnp.inf)
    replaced = places == jnp.argmax(jnp.where(kept, -1, scores))

    actual = least - point.f
    poor = ~explores & ~((actual > _FAIR * decrease) & (decrease > 0))
    # Far points may be to blame for a poor step. A short one shows that the region is too wide.
    shrunk = jnp.clip(4 * length, 0.1, jnp.where(any_far, 0.8, length.dtype.type(0.5)))
    grown = jnp.maximum(jnp.where(actual > _GOOD * decrease, 2 * length, length), 0.25)
    factors = jnp.where(poor, shrunk, grown) * _balancing(state.hessian)
    factors = jnp.where(explores, 1, factors)
    return state._replace(
        points=jnp.where(replaced[:, None], point.x[None, :], state.points),
        values=jnp.where(replaced, point.f, state.values),
        radii=state.radii * factors,
        hessian=state.hessian * outer(factors, factors),
        number=state.number + 1,
    ), poor


def _balancing(hessian: Array) -> Array:
    """Factors for the radii that even out the diagonal, and keep the region's volume."""
    diagonal = jnp.abs(jnp.diagonal(hessian))
    floor = jnp.sum(diagonal) / (50 * len(diagonal)) + jnp.finfo(diagonal.dtype).tiny
    logs = jnp.log(diagonal + floor)
    return jnp.exp(_BALANCING * (jnp.mean(logs) - logs))


def _fitted(interpolation: Interpolation, rises: Array, old: Array, chosen: Array) -> Any:
    """Gradients and Hessians: of the model, and of ± the `chosen` point's Lagrange function.

    The model's Hessian changes least from θ times the `old` one, for the best θ up to one. So it
    drops a curvature that no longer fits the values.
    """
    offsets = interpolation.offsets
    old_terms = jnp.sum(matmul(offsets, old) * offsets, axis=1) / 2
    slopes, curvatures = interpolation.quadratics(jnp.stack([rises, old_terms, chosen]))
    (g, g_old, g_chosen), (h, h_old, h_chosen) = jnp.unstack(slopes), jnp.unstack(curvatures)
    theta = jnp.clip(ratio(jnp.sum(h * h_old), jnp.sum(h_old * h_old)), 0, 1)
    hessians = jnp.stack([h + theta * (old - h_old), h_chosen, -h_chosen])
    return jnp.stack([g - theta * g_old, g_chosen, -g_chosen]), hessians


def _proposed(
    state: _State, best: Array, room: tuple[Any, Any], poor: Array, initial: Array
) -> tuple[Array, Array, _Trial]:
    """The next step in radii, the model's Hessian, and what is known of that trial."""
    known = state.values < jnp.inf
    offsets = jnp.where(known[:, None], (state.points - best[None]) / state.radii[None], 0)
    squares = jnp.maximum(jnp.sum(offsets**2, axis=1), 1)
    interpolation = Interpolation.of(offsets, jnp.where(known, 1 / squares, 0))
    place = jnp.where(initial, state.number, lax.argmax(squares, 0, np.int32))
    chosen = (np.arange(len(squares), dtype=np.int32) == place).astype(best.dtype)
    rises = jnp.where(known, state.values - jnp.min(state.values), 0)
    # In this unit of f no square overflows.
    unit = jnp.maximum(jnp.max(rises), jnp.max(jnp.abs(state.hessian))) + jnp.finfo(best.dtype).tiny
    slopes, hessians = _fitted(interpolation, rises / unit, state.hessian / unit, chosen)

    steps, changes = jax.vmap(truncated_cg, (0, 0, None, None))(slopes, hessians, *room)
    change, up, down = jnp.unstack(changes)
    descent, rising, falling = jnp.unstack(steps)
    any_far = jnp.max(squares) > _FAR**2
    explores = initial | (any_far & (poor | (change >= 0)))
    s = jnp.where(explores, jnp.where(up < down, rising, falling), descent)
    s = jnp.where(jnp.isfinite(s), s, 0)
    scores = jnp.where(known, jnp.abs(interpolation.lagrange(s)) * squares**3, jnp.inf)
    scores = jnp.where(explores, chosen, scores)
    trial = _Trial(scores, -unit * change, safe_sqrt(dot(s, s)), explores, any_far)
    return s, jnp.where(jnp.isfinite(change) & ~initial, unit * hessians[0], state.hessian), trial
