"""How much memory arrays take, and how much is too much."""

from typing import Any

import jax

from .struct import PyTree

# A dense method holds a few matrices at once, so this is several gigabytes.
_LARGEST_MATRIX_BYTES = 2**31


def byte_count(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_too_large(rows: int, columns: int, dtype: Any) -> bool:
    return rows * columns * dtype.itemsize > _LARGEST_MATRIX_BYTES
