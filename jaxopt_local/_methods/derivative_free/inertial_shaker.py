"""The Inertial Shaker."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._jax import control
from ..._jax.struct import require
from .draws import Draws
from .restarts import Move
from .search import Search

# The trend looks further back by this factor after it succeeds, and less far after it fails.
_DEPTH_CHANGE = 1.1


class _State(NamedTuple):
    x: Array
    f: Array
    trial: Array
    widths: Array
    axis: Array  # The variable being shot along; n for the trend; −1 for the start.
    shot: Array
    second: Array  # Whether the shot is the opposite of one that has failed.
    origin: Array  # Where the last successful sweep ended, before its trend step.
    moves: Array  # The latest displacements, newest first.
    sweeps: Array  # Successful sweeps so far.
    improved: Array  # Whether this sweep has lowered f.
    amplification: Array
    depth: Array


class InertialShaker(Search):
    """The Inertial Shaker: shots along each axis, then one along the trend. O(n) memory.

    A step is a sweep: a double shot along each variable, whose side of the search box widens by
    ρ on success and narrows by ρ otherwise. After a successful sweep it tries
    x + a Σ wᵤδₜ₋ᵤ / Σ wᵤ over the recent displacements δ, with wᵤ = exp(−u/h²). The amplification
    a and the depth h rise if that improves f, and fall if not. A sweep takes n to 2n + 1
    evaluations. The textbook form is `InertialShaker(restart=False)`.

    Attributes:
        rho: The factor ρ, above 1.
        amplification: The first value of a.
        depth: The first value of h.
        memory: How many displacements are kept.
        scale: The first half-width of the box: a number, or one for each variable. None takes a
            quarter of the bounds, or else of x0.
        restart: Go on when a fresh search near the end point finds a better one. If False, that
            ends the solve as `STALLED`.

    Reference: Battiti and Tecchiolli, Learning with first, second, and no derivatives,
    Neurocomputing 6, 1994.
    """

    rho: ArrayLike = 1.4
    amplification: ArrayLike = 1.0
    depth: ArrayLike = 1.0
    memory: int = 8

    random: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "rho", lambda rho: rho > 1, "above 1")
        require(self, "amplification", lambda value: value > 0, "positive")
        require(self, "depth", lambda value: value > 0, "positive")
        require(self, "memory", lambda m: m.dtype.kind in "iu" and m >= 1, "a whole number from 1")

    def default_max_steps(self, n: int) -> int:
        return min(30_000, 2**30 // (2 * n + 1))

    def begin(self, centre: Array, scale: Array, draws: Draws) -> Move:
        dtype = centre.dtype
        state = _State(
            x=centre,
            f=jnp.asarray(jnp.inf, dtype),
            trial=centre,
            widths=scale,
            axis=jnp.int32(-1),
            shot=jnp.zeros((), dtype),
            second=jnp.asarray(True),
            origin=centre,
            moves=jnp.zeros((self.memory, centre.size), dtype),
            sweeps=jnp.int32(0),
            improved=jnp.asarray(False),
            amplification=jnp.asarray(self.amplification, dtype),
            depth=jnp.asarray(self.depth, dtype),
        )
        return Move(state, centre)

    def move(self, state: _State, f: Array, draws: Draws) -> Move:
        n, rho = state.x.size, jnp.asarray(self.rho, f.dtype)
        axes = lax.iota(jnp.int32, n)
        success, on_trend = f < state.f, state.axis == n
        moves_on = success | state.second | on_trend
        factor = jnp.where(moves_on, jnp.where(success, rho, 1 / rho), 1)
        x = jnp.where(success, state.trial, state.x)
        widths = jnp.where(axes == state.axis, factor * state.widths, state.widths)

        improved = (state.improved | success) & ~on_trend & (state.axis >= 0)
        axis = state.axis + moves_on.astype(jnp.int32)
        tries_trend = (axis == n) & improved
        completed = (axis >= n) & ~tries_trend
        axis = jnp.where(completed, 0, axis)
        fresh = widths[jnp.minimum(axis, n - 1)] * draws.uniform((), f.dtype)
        shot = jnp.where(moves_on, fresh, -state.shot)

        depth_factor = jnp.where(success, _DEPTH_CHANGE, 1 / _DEPTH_CHANGE).astype(f.dtype)
        depth = jnp.clip(state.depth * depth_factor, 0.5, self.memory)
        amplification = jnp.maximum(state.amplification * factor, 0.25)
        after = state._replace(
            x=x,
            f=jnp.minimum(f, state.f),
            trial=jnp.where(axes == axis, x + shot, x),
            widths=widths,
            axis=axis,
            shot=shot,
            second=~moves_on,
            improved=improved,
            amplification=jnp.where(on_trend, amplification, state.amplification),
            depth=jnp.where(on_trend, depth, state.depth),
        )
        after = control.rarely(tries_trend, lambda: _along_trend(after), after)
        return Move(after, after.trial, completed)


def _along_trend(state: _State) -> _State:
    """Record the sweep's displacement, and aim the next trial along the trend."""
    moves = jnp.concatenate([(state.x - state.origin)[None, :], state.moves[:-1]])
    age = lax.iota(jnp.int32, len(moves))
    weights = jnp.where(age <= state.sweeps, jnp.exp(-age.astype(moves.dtype) / state.depth**2), 0)
    trend = jnp.sum(weights[:, None] * moves, axis=0) / jnp.sum(weights)
    trial = state.x + state.amplification * trend
    return state._replace(trial=trial, origin=state.x, moves=moves, sweeps=state.sweeps + 1)
