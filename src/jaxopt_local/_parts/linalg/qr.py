"""Linear least squares by orthogonal factors, for a matrix of any shape and rank.

`reduce` brings the problem down to k = min(m, n) independent or zero rows. `damped_inverse`
orthogonalises those rows, which gives the minimum-norm solution for any damping.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .. import control
from ..vectors import largest, matvec, outer, ratio, safe_sqrt
from .cholesky import WRITTEN_OUT_SIZE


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


def reduce(matrix: Array, rhs: Array, cutoff: ArrayLike | None = None) -> Reduced:
    """A rank-revealing QR reduction. The squares of the matrix's entries must be in range.

    A column counts as dependent once the others explain all but the share `cutoff` of its length,
    so the rank does not depend on the columns' scales. The default is a few rounding units.
    """
    if cutoff is None:
        cutoff = rank_cutoff(float(jnp.finfo(matrix.dtype).eps), matrix.shape)

    def library() -> Reduced:
        return _householder(matrix, rhs, cutoff)

    if min(matrix.shape) > WRITTEN_OUT_SIZE:
        return library()
    return control.by_platform(lambda: _pivoted_gram_schmidt(matrix, rhs, cutoff), library)


def rank_cutoff(eps: float, shape: tuple[int, ...]) -> float:
    """The share of a dependent column that errors of `eps` in the entries may leave behind."""
    return 8 * eps * min(shape) ** 0.5


def damped_inverse(r: Array, damping: ArrayLike) -> DampedInverse:
    """The factors that solve a `Reduced` problem with the damping λ ≥ 0."""
    damping = jnp.asarray(damping, r.dtype)
    identity = jnp.eye(len(r), dtype=r.dtype)

    def library() -> DampedInverse:
        used = jnp.any(r != 0, axis=1)
        ridge = jnp.diag(jnp.where(used, safe_sqrt(damping), 1))
        q, triangle = jnp.linalg.qr(jnp.concatenate([r.T, ridge]))
        mixing = lax.linalg.triangular_solve(triangle.T, identity, left_side=True, lower=True)
        return DampedInverse(*(jnp.where(used[:, None], a, 0) for a in (q[: r.shape[1]].T, mixing)))

    if len(r) > WRITTEN_OUT_SIZE:
        return library()
    return control.by_platform(lambda: _orthogonalise_rows(r, identity, damping), library)


def _pivoted_gram_schmidt(matrix: Array, rhs: Array, cutoff: ArrayLike) -> Reduced:
    """Modified Gram-Schmidt on [A b], which is as stable as Householder's for least squares."""
    n, k = matrix.shape[1], min(matrix.shape)
    work = jnp.concatenate([matrix.T, rhs[None, :]])
    is_rhs = jnp.arange(n + 1) == n
    floors = jnp.where(is_rhs, jnp.inf, cutoff**2 * jnp.sum(work * work, axis=1))

    def eliminate(j: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        work, rows = carry
        squares = jnp.sum(work * work, axis=1)
        squares = jnp.where(squares > floors, squares, 0)
        pivot = jnp.argmax(squares)
        q = work[pivot] * ratio(1, safe_sqrt(squares[pivot]))
        row = jnp.where((squares > 0) | is_rhs, jnp.sum(work * q[None, :], axis=1), 0)
        work = jnp.where((jnp.arange(n + 1) == pivot)[:, None], 0, work - outer(row, q))
        return work, lax.dynamic_update_index_in_dim(rows, row, j, 0)

    _, rows = control.fori_loop(k, eliminate, (work, jnp.zeros((k, n + 1), work.dtype)))
    return Reduced(rows[:, :n], rows[:, n])


def _householder(matrix: Array, rhs: Array, cutoff: ArrayLike) -> Reduced:
    """XLA's QR has no pivoting on every platform, so its small factor is pivoted if need be."""
    n, k = matrix.shape[1], min(matrix.shape)
    lengths = safe_sqrt(jnp.sum(matrix * matrix, axis=0))
    # Zero columns, such as those of variables held at a bound, go last and need no pivoting.
    order = jnp.argsort(lengths == 0, stable=True)
    factor = jnp.linalg.qr(jnp.concatenate([matrix[:, order], rhs[:, None]], axis=1), mode="r")
    leading = lengths[order[:k]]
    factor = jnp.where((leading > 0)[:, None], factor[:k], 0)
    plain = Reduced(factor[:, jnp.argsort(order)], factor[:, n])
    doubtful = jnp.any(jnp.abs(jnp.diag(factor)) < cutoff**0.5 * leading)
    return control.rarely(doubtful, lambda: _pivoted_gram_schmidt(*plain, cutoff), plain)


def _orthogonalise_rows(r: Array, identity: Array, damping: Array) -> DampedInverse:
    """Gram-Schmidt on the rows of [R √λI]. Pivoting has made them far from parallel."""
    k, n = r.shape
    index = jnp.arange(k)
    # With λ in the inner product, the second block is L⁻¹ itself, even for λ = 0.
    weights = jnp.where(jnp.arange(n + k) < n, 1, damping)

    def eliminate(j: Any, work: Array) -> Array:
        products = jnp.sum(work * (weights * work[j])[None, :], axis=1)
        inverse = ratio(1, safe_sqrt(products[j]))
        unit = work[j] * inverse
        rest = work - outer(jnp.where(index > j, products * inverse, 0), unit)
        return jnp.where((index == j)[:, None], unit[None, :], rest)

    work = control.fori_loop(k, eliminate, jnp.concatenate([r, identity], axis=1))
    return DampedInverse(work[:, :n], work[:, n:])
