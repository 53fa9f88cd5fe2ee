"""The damped least-squares step for a matrix with far fewer rows than columns.

With AAᵀ = UΣ²Uᵀ the step is p = AᵀU(Σ² + λI)⁻¹Uᵀb, so only matrices of the rows' size are
factorised. Forming AAᵀ loses the small singular values. Where λ is too small to hide that, the
step comes from Aᵀ = QR instead, which takes several times as long.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._jax import control
from ..._sizes import TINY, WIDE
from ..vectors import matmul, matvec, norm, ratio, safe_sqrt
from .qr import Reduced
from .secular import damped_step

# The eigenvalues of AAᵀ + λI must be this many times their rounding error.
_MARGIN = 100


def is_wide(rows: int, columns: int) -> bool:
    """With a few rows, pivoting among all the columns is as quick, and tells their rank."""
    return rows > TINY and columns >= WIDE * rows


def wide_step(matrix: Array, rhs: Array, radius: Array, cutoff: ArrayLike) -> tuple[Array, Array]:
    """As `damped_step`. Singular values below the share `cutoff` of a row's length are zero."""

    def diagonal_step(vectors: Array, values: Array) -> tuple[Array, Array]:
        values = jnp.where(values > cutoff * norm(values) / len(rhs) ** 0.5, values, 0)
        explained = jnp.where(values > 0, matvec(vectors.T, rhs), 0)
        return damped_step(Reduced(jnp.diag(values), explained, values), radius)

    def by_qr() -> tuple[Array, Array]:
        (m, n), (packed, factors) = matrix.shape, jnp.linalg.qr(matrix.T, mode="raw")
        left, values, right = jnp.linalg.svd(jnp.tril(packed[:, :m]))
        step, full = diagonal_step(left, values)
        step = jnp.pad(matmul(step, right), (0, n - m))
        return lax.linalg.ormqr(packed.T, factors, step[:, None])[:, 0], full

    squares, vectors = jnp.linalg.eigh(matmul(matrix, matrix.T))
    values, least = safe_sqrt(squares), _MARGIN * jnp.finfo(rhs.dtype).eps * squares[-1]
    step, full = diagonal_step(vectors, values)
    step = matmul(matvec(vectors, ratio(step, values)), matrix)
    barely_damped = norm(matvec(vectors.T, rhs) * ratio(values, squares + least)) < radius
    return control.rarely(barely_damped & (squares[0] <= least), by_qr, (step, full))
