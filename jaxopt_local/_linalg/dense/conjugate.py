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
from jax import Array

from ..._jax import control
from ..vectors import Operator, dot, entry, matmul, matvec, outer, ratio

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


class _Elimination(NamedTuple):
    rows: Array
    curvatures: Array
    pivots: Array  # Zero for a row that has not been one.
    diagonal: Array  # Of H, as far as the pivots so far show it.


def revealing_order(matrix: Array) -> Array:
    """The order of Cholesky's pivots, largest first, for a balanced matrix. Null ones come last."""

    def eliminate(step: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, ranks = carry
        k = jnp.argmax(jnp.where(ranks < step, -jnp.inf, jnp.nan_to_num(jnp.diag(rest))))
        shares = jnp.where(rest[k, k] > 0, rest[k] / rest[k, k], 0)
        return rest - outer(shares, rest[k]), ranks.at[k].set(step)

    n = len(matrix)
    ranks = control.fori_loop(n, eliminate, (matrix, jnp.full(n, n, int)), unroll=False)[1]
    return jnp.argsort(ranks).astype(jnp.int32)


def conjugate_basis(product: Operator, scales: Array, eps: float, order: Array | None) -> Basis:
    """The basis of the variables whose `scales`, which keep the numbers in range, are not zero.

    A semidefinite matrix takes n products. In any other, a small pivot can ruin the later rows, so
    it takes 2n more: it measures the diagonal, and starts again with only such pivots as that
    shows to be safe. The variables are taken in the `order` given, if any.
    """
    n, zeros = scales.size, jnp.zeros_like(scales)
    blank = _Elimination(jnp.diag((scales != 0).astype(scales.dtype)), zeros, zeros, zeros)

    def goes_on(carry: tuple[Array, _Elimination, Array]) -> Array:
        count, done, _ = carry
        repeats = (count > n) | jnp.any(done.pivots < 0)
        return (count < n) | ((count < 3 * n) & repeats)

    def advance(carry: tuple[Array, _Elimination, Array]) -> tuple[Array, _Elimination, Array]:
        count, done, diagonal = carry
        diagonal = jnp.where(count == 2 * n, done.diagonal, diagonal)
        done = control.select((count == n) | (count == 2 * n), blank, done)

        def is_safe(couplings: Array, curvature: Array) -> Array:
            # A semidefinite matrix has Hᵢⱼ² ≤ HᵢᵢHⱼⱼ, and a multiplier below one does no harm.
            size = jnp.abs(curvature)
            limits = size + 2 * jnp.sqrt(size) * jnp.sqrt(matvec(done.rows**2, diagonal))
            return (count < n) | ((count >= 2 * n) & jnp.all(jnp.abs(couplings) <= limits))

        k = count % n if order is None else order[count % n]
        return count + 1, _eliminate(product, scales, eps, done, k, is_safe), diagonal

    _, done, _ = control.while_loop(goes_on, advance, (jnp.int32(0), blank, zeros))
    magnitudes = matvec(done.rows**2, done.diagonal)
    real = jnp.abs(done.curvatures) > (_NULL_ROUNDINGS * eps) ** 2 * magnitudes
    lengths = ratio(jnp.sqrt(done.diagonal), scales)
    rows, curvatures = done.rows * scales[None, :], jnp.where(real, done.curvatures, 0)
    return Basis(rows, curvatures, magnitudes, lengths)


def _eliminate(
    product: Operator,
    scales: Array,
    eps: float,
    done: _Elimination,
    k: Array,
    is_safe: Callable[[Array, Array], Array],
) -> _Elimination:
    """Measure row k, and make conjugate to it every row that has not been a pivot."""
    rows, curvatures, pivots, diagonal = done
    here = jnp.arange(scales.size, dtype=jnp.int32) == k
    row = entry(rows, k)
    image = scales * product(scales * row)
    couplings = matvec(rows, jnp.where(jnp.isfinite(image), image, 0))
    # Rounding has left a trace of the earlier directions, which would swamp a small pivot.
    shares = ratio(couplings, pivots)
    row -= matmul(shares, rows)
    curvature = jnp.sum(jnp.where(here, couplings, -shares * couplings))

    couplings = jnp.where((pivots == 0) & ~here, couplings, 0)
    usable = jnp.abs(curvature) > (_NULL_ROUNDINGS * eps) ** 2 * dot(diagonal, row * row)
    usable &= is_safe(couplings, curvature)
    pivot = jnp.where(usable, curvature, 0)
    shares = ratio(couplings, pivot)
    taken = jnp.where(here, -curvature, shares * couplings)
    return _Elimination(
        jnp.where(here[:, None], row[None, :], rows - outer(shares, row)),
        jnp.where(here, 0, curvatures) - taken,
        jnp.where(here, pivot, pivots),
        diagonal + jnp.abs(taken),
    )
