"""Soft thresholding of singular values, with a derivative that holds where they coincide."""

import jax
import jax.numpy as jnp
from jax import Array

from ..vectors import matmul, ratio


@jax.custom_jvp
def shrink_singular_values(matrix: Array, threshold: Array) -> Array:
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return matmul(left * jnp.maximum(values - threshold, 0)[None, :], right)


@shrink_singular_values.defjvp
def _shrink_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The divided differences of Daleckii and Krein, on the symmetric and the skew part."""
    (matrix, threshold), (change, raised) = primals, tangents
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    kept, shrunk = values > threshold, jnp.maximum(values - threshold, 0)
    slopes = ratio(shrunk[:, None] - shrunk[None, :], values[:, None] - values[None, :])
    slopes = jnp.where(kept[:, None] & kept[None, :], 1, slopes)
    turns = ratio(shrunk[:, None] + shrunk[None, :], values[:, None] + values[None, :])

    rows, columns = matmul(left.T, change), matmul(change, right.T)
    inner, shares = matmul(rows, right.T), ratio(shrunk, values)
    core = (slopes * (inner + inner.T) + turns * (inner - inner.T)) / 2
    core -= jnp.diag(kept.astype(values.dtype)) * raised
    rows = matmul(core, right) + shares[:, None] * (rows - matmul(inner, right))
    columns = (columns - matmul(left, inner)) * shares[None, :]
    return matmul(left * shrunk[None, :], right), matmul(left, rows) + matmul(columns, right)
