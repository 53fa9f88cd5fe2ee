"""Data that would not survive JAX's conversion to float32."""

from typing import Any

import jax
import numpy as np

# Data are lost once rounding moves them by this share of their range.
_LOST = 0.01
# A smaller relative range is taken for float64's own rounding, in what is meant as a constant.
_CONSTANT = 1e-12
# An array in `args` need not be data, so it is refused only with an offset this large, like a date.
_LARGE_OFFSET = 1e4


def refuse_lost_data(name: str, values: np.ndarray, least_offset: float = 0) -> None:
    """Raise if a column of `values` varies only in digits that float32 will drop."""
    if jax.config.jax_enable_x64 or values.dtype.itemsize < 4 or values.dtype == np.float32:
        return
    if values.dtype.kind not in "fiu" or values.size < 2:
        return
    # The points run along the longest axis.
    columns = np.moveaxis(values, int(np.argmax(values.shape)), 0).reshape(max(values.shape), -1)
    with np.errstate(all="ignore"):
        low, high = (f.reduce(columns).astype(np.float64) for f in (np.fmin, np.fmax))
        size, span = np.maximum(-low, high), high - low
        narrow = (span > _CONSTANT * size) & (_LOST * span < np.finfo(np.float32).eps * size)
        for index in np.flatnonzero(narrow & (size > least_offset)):
            column = columns[:, index].astype(np.float64)
            if np.nanmax(np.abs(column.astype(np.float32) - column)) > _LOST * span[index]:
                raise ValueError(
                    f"{name} runs from {low[index]:.15g} to {high[index]:.15g}, and float32 has "
                    "too few digits to tell its values apart. Subtract the offset first, or call "
                    'jax.config.update("jax_enable_x64", True).'
                )


def refuse_lost_args(args: tuple[Any, ...]) -> None:
    if args and not jax.config.jax_enable_x64:
        for leaf in jax.tree.leaves(args):
            if type(leaf) is np.ndarray and leaf.dtype == np.float64:
                refuse_lost_data("An array in args", leaf, _LARGE_OFFSET)
