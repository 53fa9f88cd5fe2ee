"""Linear least squares by orthogonal factors, for a matrix of any shape and rank.

`reduce` brings the problem down to k = min(m, n) independent or zero rows. `damped_inverse` then
gives the minimum-norm solution for any damping.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.typing import ArrayLike

from ..._jax import control
from ..._sizes import TINY, WRITTEN_OUT_SIZE
from ..vectors import entry, largest, matmul, matvec, outer, with_entry
from .cholesky import by_size
from .square import pivoted_solve


class Reduced(NamedTuple):
    """R = QᵀA and c = Qᵀb, so that ‖Ax − b‖² = ‖Rx − c‖² + a constant.

    Attributes:
        r: k by n, with its columns in A's order. Rows beyond A's rank are zero.
        c: Zero in those rows too, so ‖c‖² is the most by which ‖Ax − b‖² can fall.
        pivots: The length of each column of A, less what those before it in the elimination
            explain. Zero for a dependent one.
    """

    r: Array
    c: Array
    pivots: Array

    def rank(self) -> Array:
        return jnp.sum(self.pivots > 0, dtype=jnp.int32)


def least_squares_solve(
    matrix: Array, rhs: Array, cutoff: ArrayLike | None = None
) -> tuple[Array, Array]:
    """The shortest x that minimises ‖Ax − b‖, and A's rank. See `reduce` for `cutoff`."""
    size = lax.stop_gradient(largest(matrix))
    size = jnp.where(size > 0, size, 1)
    reduced = reduce(matrix.T / size, rhs, cutoff)
    return matmul(reduced.c, damped_inverse(reduced, 0)[0]) / size, reduced.rank()


def shortest_solution(matrix: Array, rhs: Array, eps: float) -> Array:
    """The same for a balanced matrix whose entries have errors of `eps`."""

    def by_qr() -> Array:
        return least_squares_solve(matrix, rhs, rank_cutoff(eps, matrix.shape[1]))[0]

    if len(rhs) != matrix.shape[1] or len(rhs) <= WRITTEN_OUT_SIZE:
        return by_qr()
    # Elimination is several times cheaper, where the matrix is clearly regular.
    solution, pivot = pivoted_solve(matrix, rhs)
    return control.rarely(~(pivot > eps**0.5 * largest(matrix)), by_qr, solution)


def reduce(
    columns: Array, rhs: Array, cutoff: ArrayLike | None = None, lengths: Array | None = None
) -> Reduced:
    """A rank-revealing QR reduction, given Aᵀ. The squares of its entries must be in range.

    A column counts as dependent once the others explain all but the share `cutoff` of its length,
    so the rank does not depend on the columns' scales. The default is a few rounding units.
    `lengths` are the columns', if the caller has them.
    """
    if cutoff is None:
        cutoff = rank_cutoff(float(jnp.finfo(rhs.dtype).eps), len(columns))
    squares = _squares(columns) if lengths is None else lengths**2
    given = columns, rhs, squares, cutoff
    return _by_size(min(columns.shape), lambda: _gram_schmidt(*given), lambda: _householder(*given))


def rank_cutoff(eps: float, columns: int) -> float:
    """The share of a dependent column that errors of `eps` in the entries may leave behind."""
    return 8 * eps * min(columns, 100) ** 0.5


def damped_inverse(reduced: Reduced, damping: ArrayLike) -> tuple[Array, Array]:
    """X = G⁻¹R and G⁻¹c, where G = RRᵀ + λI and λ ≥ 0.

    Xᵀc is the shortest x that minimises ‖Rx − c‖² + λ‖x‖². For λ = 0, Xᵀ is R's pseudo-inverse.
    """
    r, c, _ = reduced
    k, n = r.shape
    # A zero row has a zero solution whatever its diagonal, which must not vanish.
    used = jnp.any(r != 0, axis=1, keepdims=True)
    ridge = jnp.where(used, jnp.asarray(damping, r.dtype), 1)

    def written_out() -> tuple[Array, Array]:
        # Pivoting has made R's rows far from parallel, so G keeps their digits.
        gram = jnp.sum(r[:, None, :] * r[None, :, :], axis=2) + ridge * np.eye(k, dtype=r.dtype)
        solved = _gauss_jordan(jnp.concatenate([gram, r, c[:, None]], axis=1))
        return solved[:, k:-1], solved[:, k + n]

    def library() -> tuple[Array, Array]:
        root = jnp.diag(jnp.sqrt(ridge[:, 0]))
        q, triangle = jnp.linalg.qr(jnp.concatenate([r.T, root]))
        # Reflections leave rounding in a zero column, which would move a variable off its bound.
        kept = used & jnp.any(r != 0, axis=0, keepdims=True)
        inverse = jnp.where(kept, solve_triangular(triangle, q[:n].T), 0)
        return inverse, cho_solve((triangle, False), c)

    return _by_size(k, written_out, library)


def _by_size(size: int, written_out: Callable[[], Any], library: Callable[[], Any]) -> Any:
    return written_out() if size <= TINY else by_size(size, written_out, library)


def _gram_schmidt(columns: Array, rhs: Array, squares: Array, cutoff: ArrayLike) -> Reduced:
    """Modified and pivoted, on [A b]. For least squares it is as stable as Householder's QR."""
    n, k = len(columns), min(columns.shape)
    index, floors = np.arange(n, dtype=np.int32), cutoff**2 * squares
    cancelled = float(jnp.finfo(rhs.dtype).eps) ** 0.5 * squares

    def eliminate(j: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        work, squares, factor, pivots = carry
        pivot, live = lax.argmax(squares, 0, jnp.int32), squares > 0
        # Read from a copy, the pivot does not keep the others from changing in place.
        column = control.once(entry(work, pivot))
        products = jnp.where(lax.pad(live, True, [(0, 1, 0)]), matvec(work, column), 0)
        square = entry(products, pivot)
        inverse = lax.rsqrt(jnp.where(square > 0, square, jnp.inf))
        row = products * inverse
        work -= outer(row * inverse, column)

        taken, leading = index == pivot, row[:n]
        live, squares = live & ~taken, squares - leading**2
        # Subtraction keeps the lengths up to date for nothing, until it has cancelled.
        stale = jnp.any(live & (squares < cancelled))
        squares = control.rarely(stale, lambda: _squares(work[:n]), squares, cheap=True)
        squares = jnp.where(live & (squares > floors), squares, 0)
        return work, squares, with_entry(factor, row, j), pivots + jnp.where(taken, leading, 0)

    work = jnp.concatenate([columns, rhs[None, :]])
    start: Any = work, squares, jnp.zeros((k, n + 1), rhs.dtype), jnp.zeros(n, rhs.dtype)
    *_, factor, pivots = control.fori_loop(k, eliminate, start, unroll=False)
    return Reduced(factor[:, :n], factor[:, n], pivots)


def _householder(columns: Array, rhs: Array, squares: Array, cutoff: ArrayLike) -> Reduced:
    """XLA's QR has no pivoting on every platform, so its small factor is pivoted if need be."""
    n, k = len(columns), min(columns.shape)
    # Zero columns, such as those of variables held at a bound, go last and need no pivoting.
    order = jnp.argsort(squares == 0, stable=True)
    factor = jnp.linalg.qr(jnp.concatenate([columns[order], rhs[None, :]]).T, mode="r")
    leading, places = squares[order[:k]], jnp.argsort(order)
    factor = jnp.where((leading > 0)[:, None], factor[:k], 0)
    pivots = jnp.abs(jnp.diag(factor))
    plain = Reduced(factor[:, places], factor[:, n], jnp.pad(pivots, (0, n - k))[places])
    doubtful = jnp.any(pivots**2 < cutoff * leading)
    return control.rarely(
        doubtful, lambda: _gram_schmidt(plain.r.T, plain.c, squares, cutoff), plain
    )


def _gauss_jordan(work: Array) -> Array:
    """[I G⁻¹B] from [G B], for a positive definite G."""
    index = np.arange(len(work))[:, None]

    def eliminate(j: Any, work: Array) -> Array:
        row = lax.dynamic_slice_in_dim(work, j, 1, 0, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(work, j, 1, 1, allow_negative_indices=False)
        # Read from copies, they let the rest change in place.
        row, column = control.once((row * (1 / entry(column, j))[None, :], column))
        return jnp.where(index == j, row, work - column * row)

    return control.fori_loop(len(work), eliminate, work, unroll=False)


def _squares(rows: Array) -> Array:
    return matvec(rows**2, jnp.ones_like(rows, shape=rows.shape[1:]))
