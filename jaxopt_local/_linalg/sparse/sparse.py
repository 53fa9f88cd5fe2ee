"""A sparse Jacobian from a few products, and approximate inverses of it and of JᵀJ."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax import control
from ..dense.convexify import inverse_root
from ..vectors import Operator, irregular
from . import banded
from .pattern import Pattern

# Products that are taken at once, which bounds their memory.
_AT_ONCE = 16


def compressed(pattern: Pattern, product: Operator, like: Array) -> Array:
    """For each colour, the sum of its columns."""
    colours = jnp.arange(pattern.colour_count, dtype=jnp.int32)

    def image(colour: Array) -> Array:
        return product(jnp.where(pattern.colours == colour, 1, jnp.zeros_like(like)))

    return lax.map(image, colours, batch_size=min(_AT_ONCE, len(colours)))


class Sparse(NamedTuple):
    """A matrix, with the entries of each of its pattern's `blocks`."""

    pattern: Pattern
    entries: list[Array]

    @staticmethod
    def of(pattern: Pattern, sums: Array) -> "Sparse":
        """From the `compressed` columns."""
        places = ((pattern.colours[b.columns[b.owners]], b.rows[:, None]) for b in pattern.blocks)
        return Sparse(pattern, [sums[place] for place in places])

    def mapped(self, function: Operator) -> "Sparse":
        return Sparse(self.pattern, list(map(function, self.entries)))

    def scaled(self, units: Array) -> "Sparse":
        """With each column multiplied by its unit."""
        pairs = zip(self.pattern.blocks, self.entries, strict=True)
        return Sparse(self.pattern, [data * units[b.columns][b.owners] for b, data in pairs])

    def matvec(self, vector: Array) -> Array:
        total = jnp.zeros(self.pattern.shape[0], vector.dtype)
        for block, data in zip(self.pattern.blocks, self.entries, strict=True):
            # A sum that is written out fuses with the gather. On the CPU a reduction would not.
            terms = jnp.unstack(data * vector[block.columns][block.owners], axis=1)
            sums = functools.reduce(jnp.add, terms)
            total = total.at[block.rows].add(sums, mode="promise_in_bounds")
        return total

    def rmatvec(self, vector: Array) -> Array:
        pairs = zip(self.pattern.blocks, self.entries, strict=True)
        terms = (data * vector[block.rows][:, None] for block, data in pairs)
        return self._joined([self._by_block(i, own) for i, own in enumerate(terms)])

    def column_lengths(self) -> Array:
        squares = [self._by_block(i, data * data) for i, data in enumerate(self.entries)]
        return jnp.sqrt(self._joined(squares))

    def _by_block(self, which: int, terms: Array) -> Array:
        block = self.pattern.blocks[which]
        return jax.ops.segment_sum(terms, block.owners, len(block.columns), indices_are_sorted=True)

    def _joined(self, pieces: list[Array]) -> Array:
        order = np.argsort(np.concatenate([b.columns.ravel() for b in self.pattern.blocks]))
        return jnp.concatenate([piece.ravel() for piece in pieces])[order.astype(np.int32)]

    def normal_inverse(self, damping: Array) -> Operator:
        """Roughly (JᵀJ + damping·I)⁻¹: exactly if that has a narrow band, else by its blocks."""
        if (band := self.pattern.normal_band) is not None:
            like = jnp.zeros(self.pattern.shape[1], damping.dtype)
            return banded.inverse(lambda v: self.rmatvec(self.matvec(v)) + damping * v, band, like)
        inverses = []
        for i, data in enumerate(self.entries):
            grams = self._by_block(i, data[:, :, None] * data[:, None, :])
            identity = jnp.eye(data.shape[1], dtype=data.dtype)
            roots = jax.vmap(inverse_root)(grams + damping * identity[None])
            inverses.append(jnp.sum(roots[:, :, None, :] * roots[:, None, :, :], axis=3))

        def apply(vector: Array) -> Array:
            pairs = zip(self.pattern.blocks, inverses, strict=True)
            pieces = [jnp.sum(m * vector[b.columns][:, None, :], axis=2) for b, m in pairs]
            return self._joined(pieces)

        return apply


def approximate_inverse(pattern: Pattern, product: Operator, like: Array) -> tuple[Operator, int]:
    """For a square matrix, with the products that it took. It is exact if the band is narrow.

    Otherwise it inverts the three middle diagonals. It is the identity if that is not finite, or if
    the matrix is symmetric, since it would spoil a symmetry that a Krylov method can use.
    """
    probe = irregular(like) + jnp.zeros_like(like)
    if pattern.band is not None:
        solve, useful = banded.inverse(product, pattern.band, like), jnp.asarray(True)
        products = 2 * pattern.band.width + 1
    else:
        sums, products = compressed(pattern, product, like), pattern.colour_count
        matrix, index = Sparse.of(pattern, sums), np.arange(like.size)
        skew = matrix.matvec(probe) - matrix.rmatvec(probe)
        scale = matrix.mapped(jnp.abs).matvec(jnp.abs(probe))
        useful = jnp.any(jnp.abs(skew) > float(jnp.finfo(like.dtype).eps) ** 0.5 * scale)
        diagonals = []
        for offset in (-1, 0, 1):
            present = np.isin(index, pattern.rows[pattern.columns - pattern.rows == offset])
            colours = pattern.colours[np.clip(index + offset, 0, like.size - 1)]
            diagonals.append(jnp.where(present, sums[colours, index], 0))
        solve = functools.partial(banded.tridiagonal_solve, diagonals)
    useful &= jnp.all(jnp.isfinite(solve(probe)))
    return lambda v: control.rarely(useful, lambda: solve(v), v), products
