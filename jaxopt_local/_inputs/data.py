"""The data of a curve fit, and arrays in `args`: reading and checking them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.struct import PyTree

_NAN_POLICIES = ("raise", "omit")
_PLACES_SHOWN = 5
# Data are lost once rounding moves them by this share of their range.
_LOST = 0.01
# A smaller relative range is taken for float64's own rounding, in what is meant as a constant.
_CONSTANT = 1e-12
# An array in `args` need not be data, so it is refused only with an offset this large, like a date.
_LARGE_OFFSET = 1e4


class Data(NamedTuple):
    """The data as arrays, not yet weighted. `y` and `sigma` have an entry for each set."""

    x: PyTree
    y: PyTree
    sigma: PyTree


def read_data(
    xdata: Any, ydata: Any, sigma: Any, nan_policy: Any, predict: Callable[[PyTree], Array]
) -> Data:
    """Values that are known now are checked now. Traced ones can only give a status.

    One number as `ydata` holds for every value that `predict(xdata)` returns.
    """
    if nan_policy not in _NAN_POLICIES:
        raise ValueError(f"nan_policy must be one of {_NAN_POLICIES}, not {nan_policy!r}.")
    several = _are_several_sets(ydata, sigma)

    def is_set(node: Any) -> bool:
        return not several or (node is not ydata and _shape(node) is not None)

    y = jax.tree.map(lambda values: _as_floats(values, "ydata"), ydata, is_leaf=is_set)
    if not any(values.size for values in jax.tree.leaves(y)):
        raise ValueError("ydata is empty: there is nothing to fit.")
    x = _read_x(xdata)
    if not several and y.ndim == 0:
        numpy = jnp if isinstance(y, Array) else np
        y = numpy.broadcast_to(y, jax.eval_shape(lambda: predict(x)).shape)
    structure: Any = jax.tree.structure(y)
    is_shared = sigma is None or _shape(sigma) == ()
    given = [sigma] * structure.num_leaves if is_shared else by_set(structure, sigma, "sigma")
    sigmas = [None if own is None else _as_floats(own, "sigma") for own in given]
    data = Data(x, y, structure.unflatten(sigmas))
    for name, part in zip(("xdata", "ydata", "sigma"), data, strict=True):
        for path, leaf in jax.tree.leaves_with_path(part):
            _refuse_non_finite(name + jax.tree_util.keystr(path), leaf, nan_policy == "omit")
    for own, (path, values) in zip(sigmas, jax.tree.leaves_with_path(y), strict=True):
        if own is not None:
            _check_sigma(own, values.shape, jax.tree_util.keystr(path))
    return data


def _shape(node: Any) -> tuple[int, ...] | None:
    """That of the array that `node` would make; None if it is ragged, or another pytree."""
    if not isinstance(node, list | tuple):
        return np.shape(node) if node is None or jax.tree_util.all_leaves([node]) else None
    shape, *others = set(map(_shape, node)) or {()}
    return None if others or shape is None else (len(node), *shape)


def _are_several_sets(ydata: Any, sigma: Any) -> bool:
    """Rows of one length are one array, as in SciPy, unless each has a `sigma` of its own."""
    if (shape := _shape(ydata)) is None:
        return True
    in_rows = isinstance(ydata, list | tuple) and isinstance(sigma, list | tuple)
    if not (in_rows and len(shape) > 1 and len(sigma) == len(ydata) > 1):
        return False
    return _shape(sigma) not in (shape, (math.prod(shape),) * 2)


def by_set(structure: Any, tree: PyTree, name: str) -> list[Any]:
    """The part of `tree` for each data set."""
    kind = (structure.node_data() or (None,))[0]
    if kind in (list, tuple) and isinstance(tree, list | tuple):
        tree = kind(tree)
    try:
        return structure.flatten_up_to(tree)
    except ValueError:
        sets = structure.unflatten([...] * structure.num_leaves)
        raise ValueError(
            f"ydata holds several data sets, so {name} must have an entry for each, as in "
            f"{repr(sets).replace('Ellipsis', '...')}."
        ) from None


def _read_x(xdata: Any) -> PyTree:
    """As in SciPy, integers become floats, except inside a dict, where they may be indices."""
    if hasattr(xdata, "columns"):
        xdata = {name: xdata[name] for name in xdata.columns}
    if type(xdata) is tuple and not all(np.isscalar(entry) for entry in xdata):
        return tuple(map(_read_x, xdata))
    if type(xdata) is list and _shape(xdata) is None:
        return list(map(_read_x, xdata))
    if type(xdata) in (list, tuple, range) or hasattr(xdata, "__array__") or np.isscalar(xdata):
        return _as_floats(xdata, "xdata")

    def convert(leaf: Any) -> Any:
        foreign = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
        if not (foreign or isinstance(leaf, list)):
            return leaf
        if (array := _as_array(leaf)).dtype.kind == "f":
            _refuse_lost_digits("xdata", array)
        return array

    def is_column(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(entry) for entry in node)

    return jax.tree.map(convert, xdata, is_leaf=is_column)


def _as_array(values: Any) -> Any:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    return np.asarray(values)


def _as_floats(values: Any, name: str) -> Any:
    """Integers that are known are converted on the host, where large ones do not overflow."""
    try:
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)):
            return jnp.asarray(values)
        array = _as_array(values)
        if array.dtype.kind in "mMSU":
            raise TypeError(f"Its dtype is {array.dtype}.")
        array = array.astype(float) if array.dtype.kind == "O" else array
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array, a list or a column of numbers, with rows of one length. "
            f"Convert dates and text first. {error}"
        ) from error
    if name != "sigma":
        _refuse_lost_digits(name, array)
    # With x64 on they stay integers for now, to take the parameters' dtype later.
    keep = array.dtype.kind in "fc" or jnp.result_type(float) == np.float64
    return array if keep else array.astype(np.float32)


def _refuse_non_finite(name: str, values: Any, omit: bool) -> None:
    is_known = isinstance(values, np.ndarray | Array) and not isinstance(values, jax.core.Tracer)
    if not (is_known and jnp.issubdtype(values.dtype, jnp.inexact)):
        return
    values = np.asarray(values)
    if not omit and (bad := np.isnan(values)).any():
        raise ValueError(
            f"{name} holds NaN{_places(bad)}. Remove those points, or pass nan_policy='omit'."
        )
    # An infinite sigma is the usual way to give a point no weight.
    if not name.startswith("sigma") and (bad := np.isinf(values)).any():
        raise ValueError(
            f"{name} holds infinity{_places(bad)}. Remove those points, or make them NaN and pass "
            "nan_policy='omit'."
        )


def _places(bad: np.ndarray) -> str:
    if bad.ndim == 0:
        return ""
    first = np.argwhere(bad)[:_PLACES_SHOWN].tolist()
    found = [str(index[0] if bad.ndim == 1 else tuple(index)) for index in first]
    more = f" and {bad.sum() - len(found):,} more" if bad.sum() > len(found) else ""
    return f" at index {', '.join(found)}{more}"


def is_covariance(sigma: Any, shape: tuple[int, ...]) -> bool:
    return sigma.shape != shape and sigma.size > 1


def _check_sigma(sigma: Any, shape: tuple[int, ...], key: str) -> None:
    m, matrix = int(np.prod(shape)), is_covariance(sigma, shape)
    if matrix and sigma.shape != (m, m):
        raise ValueError(
            f"sigma{key} has shape {sigma.shape}, but ydata{key} has shape {shape}. Give one "
            f"number, a standard deviation for each point, or a {m} by {m} covariance matrix."
        )
    if jnp.iscomplexobj(sigma):
        raise TypeError("sigma must be real. It holds for each part of complex data.")
    if isinstance(sigma, jax.core.Tracer):
        return
    values = np.asarray(sigma)
    spreads = np.diag(values) if matrix else values
    if np.any(spreads <= 0):
        raise ValueError(f"sigma{key} must be positive, but is not{_places(spreads <= 0)}.")
    if matrix and np.isfinite(values).all():
        try:
            np.linalg.cholesky(values)
        except np.linalg.LinAlgError as error:
            raise ValueError("sigma, as a covariance matrix, must be positive definite.") from error


def _refuse_lost_digits(name: str, values: np.ndarray, least_offset: float = 0) -> None:
    """Raise if a column of `values` varies only in digits that float32 will drop."""
    is_wide = values.dtype.kind in "fiu" and not np.can_cast(values.dtype, np.float32)
    if jax.config.jax_enable_x64 or not is_wide or values.size < 2:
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
                _refuse_lost_digits("An array in args", leaf, _LARGE_OFFSET)
