"""How much memory arrays take, and how much is too much."""

from typing import Any

import jax

from .._sizes import LARGEST_MATRIX_BYTES
from .struct import PyTree


def byte_count(tree: PyTree) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def is_too_large(rows: int, columns: int, dtype: Any) -> bool:
    return rows * columns * dtype.itemsize > LARGEST_MATRIX_BYTES
