"""A symmetric matrix as conjugate directions and their curvatures, from its products.

In exact arithmetic this is the factorisation LDLᵀ, with the rows of L⁻¹ as the directions. But
each pivot is measured by a product along its own direction, not found by cancelling entries. If
the matrix is JᵀJ, or the Hessian of a regression, a pivot then loses only as many digits as J
does, where the entries of the matrix would lose twice as many. Nothing here depends on the units
of the variables.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import control
from ..vectors import dot, matmul, matvec, outer, ratio

Product = Callable[[Array], Array]

# A column of J that depends on the others leaves about one rounding unit of its length.
_NULL_ROUNDINGS = 2


class Basis(NamedTuple):
    """Directions v, as rows, with vᵢᵀHvⱼ = 0 for i ≠ j.

    Attributes:
        rows: The directions. A row of zeros stands for none.
        curvatures: vᵀHv; zero if that is lost in rounding.
        magnitudes: Σ Hᵢᵢvᵢ²: what the curvature would be if nothing cancelled.
        lengths: √Hᵢᵢ, which for JᵀJ are the lengths of J's columns.
    """

    rows: Array
    curvatures: Array
    magnitudes: Array
    lengths: Array

    def is_below(self, share: Any) -> Array:
        """Which directions keep no more than this share of their magnitude as curvature."""
        return jnp.abs(self.curvatures) <= share * self.magnitudes

    def is_soft(self, eps: float) -> Array:
        """Which curvatures have lost half of their digits, so that they may be all error."""
        return self.is_below(eps**0.5)

    def is_present(self) -> Array:
        return jnp.any(self.rows != 0, axis=1)


def conjugate_basis(product: Product, scales: Array, eps: float) -> Basis:
    """The basis of the variables whose `scales` are not zero, in n products.

    The scales only keep the numbers in range.
    """
    index, zeros = jnp.arange(scales.size, dtype=jnp.int32), jnp.zeros_like(scales)
    null = (_NULL_ROUNDINGS * eps) ** 2

    def eliminate(k: Any, carry: Any) -> Any:
        rows, curvatures, pivots, diagonal = carry
        here = index == jnp.asarray(k).astype(jnp.int32)
        row = lax.dynamic_index_in_dim(rows, k, keepdims=False, allow_negative_indices=False)
        image = scales * product(scales * row)
        couplings = matvec(rows, jnp.where(jnp.isfinite(image), image, 0))
        # Rounding has left a trace of the earlier directions, which would swamp a small pivot.
        shares = ratio(couplings, pivots)
        row -= matmul(shares, rows)
        curvature = jnp.sum(jnp.where(here, couplings, -shares * couplings))
        pivot = jnp.where(jnp.abs(curvature) > null * dot(diagonal, row * row), curvature, 0)

        # An earlier row that was no pivot is eliminated too, which is as if it had come later.
        shares = jnp.where((pivots == 0) & ~here, ratio(couplings, pivot), 0)
        taken = jnp.where(here, -curvature, shares * couplings)
        return (
            jnp.where(here[:, None], row[None, :], rows - outer(shares, row)),
            jnp.where(here, 0, curvatures) - taken,
            jnp.where(here, pivot, pivots),
            diagonal + jnp.abs(taken),
        )

    start = (jnp.diag((scales != 0).astype(scales.dtype)), zeros, zeros, zeros)
    rows, curvatures, _, diagonal = control.fori_loop(scales.size, eliminate, start, unroll=False)
    magnitudes = matvec(rows * rows, diagonal)
    curvatures = jnp.where(jnp.abs(curvatures) > null * magnitudes, curvatures, 0)
    return Basis(rows * scales[None, :], curvatures, magnitudes, ratio(jnp.sqrt(diagonal), scales))
