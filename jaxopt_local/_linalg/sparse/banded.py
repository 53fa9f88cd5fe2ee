"""Direct solves with a banded matrix that is known by its products."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..vectors import Operator, matmul
from .pattern import Band

# The band is cut into square blocks of at least this size, so that each is worth a library call.
_LEAST_BLOCK = 8


def tridiagonal_solve(diagonals: Sequence[Array], rhs: Array) -> Array:
    below, middle, above = diagonals
    return lax.linalg.tridiagonal_solve(below, middle, above, rhs[:, None])[:, 0]


def inverse(product: Operator, band: Band, like: Array) -> Operator:
    """In time and memory linear in n. Rows are exchanged only within a block."""
    n, width = like.size, band.width
    count, order = 2 * width + 1, np.argsort(band.places).astype(np.int32)

    def image(colour: Array) -> Array:
        return product(jnp.where(band.places % count == colour, 1, jnp.zeros_like(like)))[order]

    sums = lax.map(image, jnp.arange(count, dtype=jnp.int32))

    def entries(rows: Array, columns: Array) -> Array:
        inside = (jnp.abs(rows - columns) <= width) & (columns >= 0) & (columns < n) & (rows < n)
        padding = ((rows == columns) & (rows >= n)).astype(like.dtype)
        return jnp.where(inside, sums[columns % count, jnp.minimum(rows, n - 1)], padding)

    if width == 1:
        index = jnp.arange(n)
        diagonals = [entries(index, index + offset) for offset in (-1, 0, 1)]
        return lambda v: tridiagonal_solve(diagonals, v[order])[band.places]

    size = max(width, _LEAST_BLOCK)
    index = jnp.arange(-(-n // size) * size).reshape(-1, size)
    below, middle, above = (
        entries(*jnp.broadcast_arrays(index[:, :, None], index[:, None, :] + shift))
        for shift in (-size, 0, size)
    )

    def eliminate(coupling: Array, blocks: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        inverted = jnp.linalg.inv(blocks[1] - matmul(blocks[0], coupling))
        coupling = matmul(inverted, blocks[2])
        return coupling, (inverted, coupling)

    inverses, couplings = lax.scan(eliminate, 0 * middle[0], (below, middle, above))[1]

    def solve(vector: Array) -> Array:
        def forward(last: Array, blocks: tuple[Array, ...]) -> tuple[Array, Array]:
            found = matmul(blocks[0], blocks[2] - matmul(blocks[1], last))
            return found, found

        def backward(last: Array, blocks: tuple[Array, ...]) -> tuple[Array, Array]:
            found = blocks[1] - matmul(blocks[0], last)
            return found, found

        rhs = jnp.pad(vector[order], (0, index.size - n)).reshape(index.shape)
        none = jnp.zeros_like(rhs[0] + inverses[0, 0])
        partial = lax.scan(forward, none, (inverses, below, rhs))[1]
        return lax.scan(backward, none, (couplings, partial), reverse=True)[1].ravel()[band.places]

    return solve
