"""How far a point is from meeting the KKT conditions: three errors, none of which has a unit.

With the variables' scales L, the slacks s, and Newton's step d on those conditions, they are

    infeasibility = max |c − s| / (|c| + |J| (|x| + L/1000))
    gain          = dᵀHd / (|f| + √ε T),  where T = (|∇f| + |J|ᵀ|y|)ᵀ|x| + |y|ᵀ|c| + |f|
    move          = max |d| / L

The divisors are the sizes of the terms, which set the rounding. The gain is the Lagrangian's
squared gradient in the norm of the inverse Hessian, so ill-conditioning does not hide it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ...._linalg.kkt import Matrix
from ...._linalg.vectors import dot
from ...._protocol.lagrangian import Scales
from ...._protocol.method import Point
from ...._protocol.problem import ZERO_FLOOR


class Terms(NamedTuple):
    """The divisors at one point."""

    rows: Array
    gradient: Array  # |∇f| + |J|ᵀ|y|.
    f: Array  # |f|, with a floor for an f that tends to zero, whose rounding would vanish with it.
    total: Array  # T.

    @staticmethod
    def at(point: Point, jacobian: Matrix, y: Array, scales: Scales, eps: float) -> "Terms":
        (objective, values, *_), x, y = point.aux, jnp.abs(point.x), jnp.abs(y)
        jacobian, values = abs(jacobian), jnp.abs(values)
        rows = values + jacobian.times(x + ZERO_FLOOR * scales.x) + jnp.finfo(x.dtype).tiny
        gradient = jnp.abs(objective.grad) + jacobian.transposed_times(y)
        f = jnp.abs(objective.f) + eps**0.25 * scales.f
        return Terms(rows, gradient, f, f + dot(gradient, x) + dot(y, values))

    def relative(self, decrement: Array, eps: float) -> Array:
        return decrement / (self.f + eps**0.5 * self.total)


class Errors(NamedTuple):
    """Those above. The tolerances are looser if `noisy`: the errors have stopped falling."""

    infeasibility: Array
    gain: Array
    move: Array

    def is_feasible(self, eps: float, noisy: ArrayLike) -> Array:
        return self.infeasibility <= jnp.where(noisy, self.gain.dtype.type(eps**0.55), eps**0.75)

    def is_stationary(self, eps: float, noisy: Array) -> Array:
        """The step gains no more than rounding, and is short."""
        limit = jnp.where(noisy, self.gain.dtype.type(eps**0.6), 16 * eps)
        return (self.gain <= limit) & (self.move <= eps**0.25)

    def is_on_tail(self, eps: float) -> Array:
        """It gains as little, but is long: f levels off, as exp(−x) does."""
        return (self.gain <= 16 * eps) & (self.move > eps**0.25)

    def is_superlinear(self, last: "Errors", eps: float) -> Array:
        """Steps shrink far faster than this at a regular solution, and by 2/3 at x⁴."""
        return self.move <= jnp.maximum(last.move / 16, eps**0.6)
