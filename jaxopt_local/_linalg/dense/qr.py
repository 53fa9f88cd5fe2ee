"""Linear least squares by orthogonal factors, for a matrix of any shape and rank.

`reduce` brings the problem down to k = min(m, n) independent or zero rows. `damped_inverse`
orthogonalises those rows, which gives the minimum-norm solution for any damping.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._jax import control
from ..vectors import entry, largest, matvec, outer, safe_sqrt, with_entry
from .cholesky import WRITTEN_OUT_SIZE, by_size
from .square import pivoted_solve


class Reduced(NamedTuple):
    """R = QᵀA and c = Qᵀb, so that ‖Ax − b‖² = ‖Rx − c‖² + a constant.

    Attributes:
        r: k by n, with its columns in A's order. Rows beyond A's rank are zero.
        c: Zero in those rows too, so ‖c‖² is the most by which ‖Ax − b‖² can fall.
    """

    r: Array
    c: Array

    def rank(self) -> Array:
        return jnp.sum(jnp.any(self.r != 0, axis=1), dtype=jnp.int32)


class DampedInverse(NamedTuple):
    """L⁻¹R and L⁻¹, where LLᵀ = RRᵀ + λI. With λ = 0, `rows` is a basis of R's row space."""

    rows: Array
    mixing: Array

    def solve(self, c: Array) -> Array:
        """The shortest x that minimises ‖Rx − c‖² + λ‖x‖²."""
        return matvec(self.rows.T, matvec(self.mixing, c))

    def shrinkage(self, c: Array) -> Array:
        """How fast `solve(c)` falls as λ grows: minus its derivative."""
        return self.solve(matvec(self.mixing.T, matvec(self.mixing, c)))


def least_squares_solve(
    matrix: Array, rhs: Array, cutoff: ArrayLike | None = None
) -> tuple[Array, Array]:
    """The shortest x that minimises ‖Ax − b‖, and A's rank. See `reduce` for `cutoff`."""
    size = lax.stop_gradient(largest(matrix))
    size = jnp.where(size > 0, size, 1)
    reduced = reduce(matrix / size, rhs, cutoff)
    return damped_inverse(reduced.r, 0).solve(reduced.c) / size, reduced.rank()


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
    matrix: Array, rhs: Array, cutoff: ArrayLike | None = None, lengths: Array | None = None
) -> Reduced:
    """A rank-revealing QR reduction. The squares of the matrix's entries must be in range.

    A column counts as dependent once the others explain all but the share `cutoff` of its length,
    so the rank does not depend on the columns' scales. The default is a few rounding units.
    `lengths` are the columns', if the caller has them.
    """
    if cutoff is None:
        cutoff = rank_cutoff(float(jnp.finfo(matrix.dtype).eps), matrix.shape[1])
    known = safe_sqrt(_squares(matrix.T)) if lengths is None else lengths

    def library() -> Reduced:
        return _householder(matrix, rhs, cutoff, known)

    return by_size(
        min(matrix.shape), lambda: _pivoted_gram_schmidt(matrix, rhs, cutoff, known), library
    )


def rank_cutoff(eps: float, columns: int) -> float:
    """The share of a dependent column that errors of `eps` in the entries may leave behind."""
    return 8 * eps * min(columns, 100) ** 0.5


def damped_inverse(r: Array, damping: ArrayLike) -> DampedInverse:
    """The factors that solve a `Reduced` problem with the damping λ ≥ 0."""
    damping = jnp.asarray(damping, r.dtype)
    identity = jnp.eye(len(r), dtype=r.dtype)

    def library() -> DampedInverse:
        used = jnp.any(r != 0, axis=1)
        ridge = jnp.diag(jnp.where(used, safe_sqrt(damping), 1))
        q, triangle = jnp.linalg.qr(jnp.concatenate([r.T, ridge]))
        mixing = lax.linalg.triangular_solve(triangle.T, identity, left_side=True, lower=True)
        # Reflections leave rounding in a zero column, which would move a variable off its bound.
        rows = jnp.where(used[:, None] & jnp.any(r != 0, axis=0)[None, :], q[: r.shape[1]].T, 0)
        return DampedInverse(rows, jnp.where(used[:, None], mixing, 0))

    return by_size(len(r), lambda: _orthogonalise_rows(r, identity, damping), library)


def _pivoted_gram_schmidt(matrix: Array, rhs: Array, cutoff: ArrayLike, lengths: Array) -> Reduced:
    """Modified Gram-Schmidt on [A b], which is as stable as Householder's for least squares."""
    n, k = matrix.shape[1], min(matrix.shape)
    floors, cancelled = (cutoff * lengths) ** 2, jnp.finfo(rhs.dtype).eps ** 0.5 * lengths**2

    def eliminate(j: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        columns, squares, factor = carry
        pivot, live = jnp.argmax(squares), squares > 0
        # Read from a copy, the pivot does not keep the columns from changing in place.
        column = control.once(entry(columns, pivot))
        products = jnp.where(jnp.append(live, True), matvec(columns, column), 0)
        inverse = _inverse_root(entry(products, pivot))
        row = products * inverse
        columns -= outer(row * inverse, column)

        live &= jnp.arange(n) != pivot
        squares = squares - row[:n] ** 2
        # Subtraction keeps the lengths up to date for nothing, until it has cancelled.
        stale = jnp.any(live & (squares < cancelled))
        squares = control.rarely(stale, lambda: _squares(columns[:n]), squares, cheap=True)
        return columns, jnp.where(live & (squares > floors), squares, 0), with_entry(factor, row, j)

    start = jnp.concatenate([matrix.T, rhs[None, :]]), lengths**2, jnp.zeros((k, n + 1), rhs.dtype)
    factor = control.fori_loop(k, eliminate, start, unroll=False)[2]
    return Reduced(factor[:, :n], factor[:, n])


def _householder(matrix: Array, rhs: Array, cutoff: ArrayLike, lengths: Array) -> Reduced:
    """XLA's QR has no pivoting on every platform, so its small factor is pivoted if need be."""
    n, k = matrix.shape[1], min(matrix.shape)
    # Zero columns, such as those of variables held at a bound, go last and need no pivoting.
    order = jnp.argsort(lengths == 0, stable=True)
    factor = jnp.linalg.qr(jnp.concatenate([matrix[:, order], rhs[:, None]], axis=1), mode="r")
    leading = lengths[order[:k]]
    factor = jnp.where((leading > 0)[:, None], factor[:k], 0)
    plain = Reduced(factor[:, jnp.argsort(order)], factor[:, n])
    doubtful = jnp.any(jnp.abs(jnp.diag(factor)) < cutoff**0.5 * leading)
    return control.rarely(doubtful, lambda: _pivoted_gram_schmidt(*plain, cutoff, lengths), plain)


def _orthogonalise_rows(r: Array, identity: Array, damping: Array) -> DampedInverse:
    """Gram-Schmidt on the rows of [R √λI]. Pivoting has made them far from parallel."""
    k, n = r.shape
    index = jnp.arange(k)
    # With λ in the inner product, the second block is L⁻¹ itself, even for λ = 0.
    weights = jnp.where(jnp.arange(n + k) < n, 1, damping)

    def eliminate(j: Any, work: Array) -> Array:
        products = jnp.sum(work * (weights * entry(work, j))[None, :], axis=1)
        inverse = _inverse_root(entry(products, j))
        unit = entry(work, j) * inverse
        rest = work - outer(jnp.where(index > j, products * inverse, 0), unit)
        return jnp.where((index == j)[:, None], unit[None, :], rest)

    work = control.fori_loop(k, eliminate, jnp.concatenate([r, identity], axis=1), unroll=False)
    return DampedInverse(work[:, :n], work[:, n:])


def _squares(rows: Array) -> Array:
    return matvec(rows**2, jnp.ones_like(rows[0]))


def _inverse_root(square: Array) -> Array:
    usable = square > 0
    return jnp.where(usable, lax.rsqrt(jnp.where(usable, square, 1)), 0)
