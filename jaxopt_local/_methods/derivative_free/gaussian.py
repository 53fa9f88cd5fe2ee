"""What the population methods share: ranking, and a Gaussian kept as a factor of its covariance.

With C = AAᵀ, a sample is m + Az for a standard normal z. Updates are made in the coordinates of
z, where they are well conditioned, so C may be as ill conditioned as the square of 1/eps.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax import control
from ..._linalg.dense.cholesky import cholesky, triangular_solve
from ..._linalg.vectors import matmul, ratio
from ..._sizes import COUNTED_RANKS, FUSED_COLUMNS, FUSED_ROWS, PICKED_IN_TURN
from .draws import Draws


def is_population(size: np.ndarray) -> bool:
    return size.dtype.kind in "iu" and bool(size >= 4)


def ranks(values: Array) -> Array:
    """Each value's place from the lowest, with ties in their given order."""
    if len(values) > COUNTED_RANKS:
        return jnp.argsort(jnp.argsort(values)).astype(jnp.int32)
    index = jnp.arange(len(values))
    mine, other = values[None, :], values[:, None]
    ahead = (other < mine) | ((other == mine) & (index[:, None] < index[None, :]))
    return jnp.sum(ahead, axis=0, dtype=jnp.int32)


def lowest(values: Array, count: int) -> Array:
    """The indices of the `count` lowest values."""
    if count > PICKED_IN_TURN:
        return jnp.argsort(values)[:count]
    index, picked = jnp.arange(len(values)), []
    values = jnp.minimum(values, jnp.finfo(values.dtype).max)
    for _ in range(count):
        picked.append(jnp.argmin(values))
        values = jnp.where(index == picked[-1], jnp.inf, values)
    return jnp.stack(picked)


def product(a: Array, b: Array) -> Array:
    """ab; if small, as a sum of outer products, which XLA can fuse."""
    if len(a) > FUSED_ROWS or max(b.shape) > FUSED_COLUMNS:
        return matmul(a, b)
    return functools.reduce(jnp.add, (a[:, k : k + 1] * b[k : k + 1] for k in range(len(b))))


def sample(mean: Array, factor: Array, normals: Array) -> Array:
    """A point for each row of `normals`. `factor` is a matrix, or a diagonal as a vector."""
    steps = normals * factor[None, :] if factor.ndim == 1 else product(normals, factor.T)
    return mean[None, :] + steps


def first_normals(draws: Draws, size: int, centre: Array) -> Array:
    """The draws of a first generation, whose first member is the centre itself."""
    return jnp.pad(draws.normal((size - 1, centre.size), centre.dtype), ((1, 0), (0, 0)))


def mirrored_normals(draws: Draws, size: int, like: Array) -> Array:
    """Standard normal rows in pairs ±z, with the z orthogonal in blocks of n.

    Each is still normal, but together they cover the directions evenly.
    """
    n, half = like.size, -(-size // 2)
    rows = min(n, half)
    blocks = draws.normal((-(-half // rows), rows, n), like.dtype)
    squares, later = jnp.sum(blocks**2, axis=2), np.arange(rows, dtype=np.int32)[None, :]

    def orthogonalise(k: Any, blocks: Array) -> Array:
        row = lax.dynamic_index_in_dim(blocks, k, axis=1, allow_negative_indices=False)
        products = jnp.sum(blocks * row, axis=2)
        own = lax.dynamic_index_in_dim(products, k, axis=1, allow_negative_indices=False)
        return blocks - jnp.where(later > k, ratio(products, own), 0)[:, :, None] * row

    blocks = control.fori_loop(rows - 1, orthogonalise, blocks, unroll=False)
    stretch = jnp.sqrt(ratio(squares, jnp.sum(blocks**2, axis=2)))
    normals = (blocks * stretch[:, :, None]).reshape(-1, n)[:half]
    return control.once(jnp.concatenate([normals, -normals[: size - half]]))


def updated_factor(factor: Array, change: Array, path: Array) -> tuple[Array, Array]:
    """The factor of A·change·Aᵀ, and the vector `path` in the new coordinates."""
    ridge = len(change) * jnp.finfo(change.dtype).eps * jnp.trace(change)
    root = cholesky(change + ridge * jnp.eye(len(change), dtype=change.dtype))
    return product(factor, root), triangular_solve(root, path, lower=True)
