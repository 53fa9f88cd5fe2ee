"""The Reactive Affine Shaker."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._jax import control
from ..._jax.struct import require
from ..._linalg.vectors import dot, matvec, normalised, outer, ratio
from .draws import Draws
from .restarts import Move
from .search import Search


class _State(NamedTuple):
    x: Array
    f: Array
    basis: Array  # Its columns span the search box.
    shares: Array  # The shot in the box's own coordinates.
    shot: Array
    second: Array  # Whether the trial is x − Δ, after x + Δ has failed.


class RAS(Search):
    """The Reactive Affine Shaker: random shots in a box that learns its shape. O(n²) a step.

    The box is spanned by b₁…bₙ. Draw Δ = Σ uⱼbⱼ with uⱼ uniform in (−1, 1). Try x + Δ and, only
    if that fails, x − Δ. The box is then stretched along Δ by r = ρ after a success, and by
    r = 1/ρ after two failures. The textbook form is
    `RAS(rho=1.3, invariant=False, growth=1.0, restart=False)`.

    Attributes:
        rho: The stretch ρ, above 1. None is 1 + 1/(n + 1); more makes the shape erratic.
        invariant: Stretch in the box's own coordinates, bⱼ + (r − 1)Δuⱼ/‖u‖², which learns a
            narrow valley as fast as a round bowl. False gives bⱼ + (r − 1)Δ(Δᵀbⱼ)/‖Δ‖².
        growth: The whole box also grows by this factor after a success, and shrinks by it after
            two failures. None is 1 + 0.75/(n + 1).
        scale: The first half-width of the box: a number, or one for each variable. None takes a
            quarter of the bounds, or else of x0.
        restart: Go on when a fresh search near the end point finds a better one. If False, that
            ends the solve as `STALLED`.

    Reference: Brunato and Battiti, RASH: A Self-adaptive Random Search Method, 2008.
    """

    rho: ArrayLike | None = None
    invariant: bool = True
    growth: ArrayLike | None = None

    random: ClassVar[bool] = True
    dense: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self, "rho", lambda rho: rho > 1, "above 1")
        require(self, "growth", lambda growth: growth >= 1, "1 or more")

    def default_max_steps(self, n: int) -> int:
        return 10_000 + 2000 * n + 200 * n * n

    def begin(self, centre: Array, scale: Array, draws: Draws) -> Move:
        inf, zeros = jnp.asarray(jnp.inf, centre.dtype), jnp.zeros_like(centre)
        return Move(_State(centre, inf, jnp.diag(scale), zeros, zeros, jnp.asarray(True)), centre)

    def move(self, state: _State, f: Array, draws: Draws) -> Move:
        success = f < state.f
        completed = success | state.second
        x = jnp.where(success, state.x + state.shot, state.x)

        def next_shot() -> tuple[Array, Array, Array]:
            basis, shares = self._reshaped(state, success), draws.uniform(x.shape, x.dtype)
            return basis, shares, matvec(basis, shares)

        basis, shares, shot = control.cond(
            completed, next_shot, lambda: (state.basis, -state.shares, -state.shot)
        )
        after = _State(x, jnp.minimum(f, state.f), basis, shares, shot, ~completed)
        return Move(after, x + shot, completed)

    def _reshaped(self, state: _State, success: Array) -> Array:
        n, dtype = state.x.size, state.x.dtype
        # The value at the start says nothing about the box.
        reacts = state.shares[0] != 0

        def factor(given: ArrayLike | None, rate: float) -> Array:
            size = jnp.asarray(1 + rate / (n + 1) if given is None else given, dtype)
            return jnp.where(reacts, jnp.where(success, size, 1 / size), 1)

        if self.invariant:
            along, row = state.shot, state.shares
            length = dot(row, row)
        else:
            along = normalised(state.shot)[0]
            row, length = matvec(state.basis.T, along), dot(along, along)
        stretched = state.basis + outer(along, ratio(factor(self.rho, 1) - 1, length) * row)
        return factor(self.growth, 0.75) * stretched
