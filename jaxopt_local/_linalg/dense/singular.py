"""Which directions of a Hessian are singular, and which are only ill-conditioned.

The size of a curvature cannot tell. But a real one holds at points that a solve could not tell
from its own, whereas along a valley of minima all that is left is error, which does not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..vectors import Operator, dot, irregular, matmul, matvec, norm, ratio
from .conjugate import Basis, conjugate_basis

# The points that are compared lie a few times the uncertainty of x away. Error seldom repeats
# itself at four of them.
NEIGHBOURS, _DISTANCE = 4, 4
# A curvature that changes by the first share is null. One that changes by the second, or that
# keeps so few digits, is real but beyond the dtype.
_SINGULAR, UNRESOLVED = 1 / 4, 1 / 16
# The factor allowed over the drift that rounding alone would give, which is a rough estimate.
_MARGIN = 64


class Factors(NamedTuple):
    """A Hessian's conjugate directions, with those that are null and those that are too coarse."""

    basis: Basis
    null: Array
    coarse: Array
    blur: Array  # How far the curvature of a null direction moves, as a share of its magnitude.
    compared: Array  # Whether the Hessian was taken at the neighbours too.

    def inverse(self) -> Operator:
        """What gives the minimum-norm solution, or NaN if the dtype cannot resolve it."""
        rows = self.basis.rows
        # Without a gap above the null directions, some of them may be real.
        unresolved = self.coarse | self.basis.is_below(self.blur / _SINGULAR)
        inverses = jnp.where(unresolved, jnp.nan, ratio(1, self.basis.curvatures))
        project = without(rows, self.null & jnp.any(rows != 0, axis=1))

        def solve(rhs: Array) -> Array:
            weights = jnp.where(self.null, 0, inverses * matvec(rows, project(rhs)))
            return project(matmul(weights, rows))

        return solve


def factorise(
    hessian_at: Callable[[Array], Operator],
    hessian: Operator,
    x: Array,
    f: Array,
    grad: Array,
    scales: Array,
    eps: float,
    order: Array | None = None,
) -> Factors:
    """The `hessian` at a stationary point, over the variables whose `scales` are not zero."""
    basis = conjugate_basis(hessian, scales, eps, order)
    # A soft curvature has lost half of its digits, so that it may be all error.
    soft, roots = basis.is_below(eps**0.5), jnp.sqrt(jnp.abs(basis.curvatures))
    # In the norm of the Hessian: what is left of Newton's step, and the rounding of x and f.
    uncertainty = norm(jnp.where(soft, 0, matvec(basis.rows, grad) / roots))
    uncertainty += eps * (norm(basis.lengths * x) + jnp.sqrt(jnp.abs(f)))
    strides = jnp.where(soft, 0, _DISTANCE * uncertainty / roots)

    def compare(count: Any, drift: Array) -> Array:
        shares = irregular(strides, count // 2 + 1)
        shares += jnp.sign(shares) / 2
        shares = jnp.where(count % 2 == 0, shares, -shares)
        product = hessian_at(x + matmul(shares * strides, basis.rows))
        # A new length for each direction too, or its product would round as it did before.
        stretch = 1 + irregular(strides, count + NEIGHBOURS)[0] / 2
        there = lax.map(lambda row: dot(row, product(stretch * row)), basis.rows) / stretch
        return jnp.maximum(drift, jnp.where(soft, jnp.abs(ratio(there, basis.curvatures) - 1), 0))

    still, doubtful = jnp.zeros_like(roots), jnp.any(soft & (roots > 0))
    drift = control.rarely(
        doubtful, lambda: control.fori_loop(NEIGHBOURS, compare, still, unroll=False), still
    )
    # A curvature no larger than the rounding of its terms must keep as many digits as J would.
    expected = eps * ratio(jnp.sqrt(basis.magnitudes), roots)
    strict = jnp.clip(_MARGIN * expected, 1 / _MARGIN, _SINGULAR)
    null = (roots == 0) | ~(drift < jnp.where(basis.is_below(4 * eps), strict, _SINGULAR))
    coarse = (drift > UNRESOLVED) | basis.is_below((eps / UNRESOLVED) ** 2)
    shares = ratio(jnp.abs(basis.curvatures), basis.magnitudes)
    blur = jnp.max(jnp.where(null & jnp.isfinite(drift), shares * (1 + drift), 0))
    return Factors(basis, null, coarse & ~null, blur, doubtful)


def without(rows: Array, chosen: Array) -> Operator:
    """What takes from a vector its part in the span of the `chosen` rows, which are independent."""
    order = jnp.argsort(~chosen, stable=True)
    leading = chosen[order]
    columns = jnp.where(chosen[:, None], ratio(rows, jnp.max(jnp.abs(rows), axis=1)[:, None]), 0)
    orthonormal = jnp.linalg.qr(columns[order].T)[0]
    return lambda v: v - matvec(orthonormal, jnp.where(leading, matvec(orthonormal.T, v), 0))
