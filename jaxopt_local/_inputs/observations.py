"""The data of a curve fit: reading and checking them, and weighting the residuals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.struct import PyTree
from .layout import Layout
from .precision import refuse_lost_data

_NAN_POLICIES = ("raise", "omit")
_PLACES_SHOWN = 5


class Data(NamedTuple):
    """The data as arrays, not yet weighted."""

    x: PyTree
    y: Any
    sigma: Any


def read_data(
    xdata: Any, ydata: Any, sigma: Any, nan_policy: Any, predict: Callable[[PyTree], Array]
) -> Data:
    """Values that are known now are checked now. Traced ones can only give a status.

    One number as `ydata` holds for every value that `predict(xdata)` returns.
    """
    if nan_policy not in _NAN_POLICIES:
        raise ValueError(f"nan_policy must be one of {_NAN_POLICIES}, not {nan_policy!r}.")
    y = _as_floats(ydata, "ydata")
    if y.size == 0:
        raise ValueError("ydata is empty: there is nothing to fit.")
    x = _read_x(xdata)
    if y.ndim == 0:
        numpy = jnp if isinstance(y, Array) else np
        y = numpy.broadcast_to(y, jax.eval_shape(lambda: predict(x)).shape)
    data = Data(x, y, None if sigma is None else _as_floats(sigma, "sigma"))
    for path, leaf in jax.tree.leaves_with_path(data):
        if _is_known(leaf):
            name = path[0].name.replace("x", "xdata").replace("y", "ydata")
            _refuse_non_finite(name + jax.tree_util.keystr(path[1:]), leaf, nan_policy == "omit")
    if data.sigma is not None:
        _check_sigma(data.sigma, y.shape)
    return data


def _is_known(leaf: Any) -> bool:
    is_array = isinstance(leaf, np.ndarray | jax.Array) and not isinstance(leaf, jax.core.Tracer)
    return is_array and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _read_x(xdata: Any) -> PyTree:
    """As in SciPy, integers become floats, except inside a dict, where they may be indices."""
    if hasattr(xdata, "columns"):
        xdata = {name: xdata[name] for name in xdata.columns}
    if type(xdata) is tuple and not all(np.isscalar(entry) for entry in xdata):
        return tuple(map(_read_x, xdata))
    if type(xdata) in (list, tuple, range) or hasattr(xdata, "__array__") or np.isscalar(xdata):
        return _as_floats(xdata, "xdata")

    def convert(leaf: Any) -> Any:
        foreign = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array)
        if not (foreign or isinstance(leaf, list)):
            return leaf
        if (array := _as_array(leaf)).dtype.kind == "f":
            refuse_lost_data("xdata", array)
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
        refuse_lost_data(name, array)
    return _integers_as_floats(array)


def _integers_as_floats(array: np.ndarray) -> np.ndarray:
    # With x64 on they stay integers for now, to take the parameters' dtype later.
    keep = array.dtype.kind in "fc" or jnp.result_type(float) == np.float64
    return array if keep else array.astype(np.float32)


def _refuse_non_finite(name: str, values: Any, omit: bool) -> None:
    values = np.asarray(values)
    if np.isfinite(values).all():
        return
    cures = {
        "NaN": "Remove those points, or pass nan_policy='omit'.",
        "infinity": "Remove those points, or make them NaN and pass nan_policy='omit'.",
    }
    for kind, bad in (("NaN", np.isnan(values) & (not omit)), ("infinity", np.isinf(values))):
        # An infinite sigma is the usual way to give a point no weight.
        if bad.any() and (name, kind) != ("sigma", "infinity"):
            raise ValueError(f"{name} holds {kind}{_places(bad)}. {cures[kind]}")


def _places(bad: np.ndarray) -> str:
    if bad.ndim == 0:
        return ""
    found = [
        str(i[0] if bad.ndim == 1 else tuple(i)) for i in np.argwhere(bad)[:_PLACES_SHOWN].tolist()
    ]
    more = f" and {bad.sum() - len(found):,} more" if bad.sum() > len(found) else ""
    return f" at index {', '.join(found)}{more}"


def _is_covariance(sigma: Any, shape: tuple[int, ...]) -> bool:
    return sigma.shape != shape and sigma.size > 1


def _check_sigma(sigma: Any, shape: tuple[int, ...]) -> None:
    m, matrix = int(np.prod(shape)), _is_covariance(sigma, shape)
    if matrix and sigma.shape != (m, m):
        raise ValueError(
            f"sigma has shape {sigma.shape}, but ydata has shape {shape}. Give one number, a "
            f"standard deviation for each point, or a {m} by {m} covariance matrix."
        )
    if jnp.iscomplexobj(sigma):
        raise TypeError("sigma must be real. It holds for each part of complex data.")
    if isinstance(sigma, jax.core.Tracer):
        return
    values = np.asarray(sigma)
    spreads = np.diag(values) if matrix else values
    if np.any(spreads <= 0):
        raise ValueError(f"sigma must be positive, but is not{_places(spreads <= 0)}.")
    if matrix and np.isfinite(values).all():
        try:
            np.linalg.cholesky(values)
        except np.linalg.LinAlgError as error:
            raise ValueError("sigma, as a covariance matrix, must be positive definite.") from error


class Observations(NamedTuple):
    """The data, ready for residuals. Points that are left out hold harmless values.

    Attributes:
        x: What the model is called with.
        y: The values to fit.
        used: Which of the ravelled points count; None if all do.
        spread: Their standard deviations, or the Cholesky factor of their covariance, or None.
    """

    x: PyTree
    y: Array
    used: Array | None
    spread: Array | None

    def whitened(self, columns: Array) -> Array:
        """Columns with a row for each point, in units of the noise."""
        if self.used is not None:
            # With no point left there is no fit, rather than a perfect one.
            blank = jnp.where(jnp.any(self.used), 0, jnp.nan).astype(columns.dtype)
            columns = jnp.where(self.used[:, None], columns, blank)
        if self.spread is None:
            return columns
        spread = self.spread.astype(columns.dtype)
        if spread.ndim == 1:
            return columns / spread[:, None]
        return lax.linalg.triangular_solve(spread, columns, left_side=True, lower=True)

    def trivial_cost(self) -> Array:
        """Half the weighted sum of squares that the best constant leaves."""
        if self.used is None and self.spread is None:
            spread = self.y - jnp.mean(self.y)
            return jnp.vdot(spread, spread).real / 2
        ones, y = (self.whitened(v.reshape(-1, 1)) for v in (jnp.ones_like(self.y), self.y))
        level = jnp.sum(ones * y) / jnp.sum(ones * ones)
        return jnp.sum(jnp.abs(y - level * ones) ** 2) / 2

    def points(self) -> Array:
        return jnp.int32(self.y.size) if self.used is None else jnp.sum(self.used, dtype=jnp.int32)

    def log_spread(self) -> Any:
        """Half the logarithm of the determinant of the covariance."""
        if self.spread is None:
            return 0.0
        return jnp.sum(jnp.log(self.spread if self.spread.ndim == 1 else jnp.diag(self.spread)))


def prepare(data: Data, layout: Layout, omit: bool) -> Observations:
    """Bring the data to at least the parameters' precision, and mask the points left out."""

    def widened(leaf: Any, integers: bool = True) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            least = np.complex64 if jnp.iscomplexobj(leaf) else np.float32
            firm = leaf.dtype.kind in "fc" and not jax.typeof(leaf).weak_type
            return leaf.astype(np.result_type(leaf.dtype if firm else least, layout.dtype))
        return leaf.astype(layout.dtype) if integers else leaf

    plain = isinstance(data.x, jax.Array) or type(data.x) is tuple
    x, y = jax.tree.map(lambda leaf: widened(leaf, plain), data.x), widened(data.y)
    sigma, missing = widened(data.sigma), None
    if sigma is not None:
        matrix = _is_covariance(sigma, y.shape)
        sigma = sigma if matrix else jnp.broadcast_to(sigma.ravel(), (y.size,))
        own = jnp.diag(sigma) if matrix else sigma
        missing = jnp.isposinf(own) | (jnp.isnan(own) & omit)
    if omit:
        x, gaps = _without_gaps(x, y)
        missing = gaps if missing is None else missing | gaps
    if missing is None:
        return Observations(x, y, None, None)
    y = jnp.where(missing.reshape(y.shape), 0, y)
    return Observations(x, y, ~missing, None if sigma is None else _factor(sigma, missing))


def _factor(sigma: Array, missing: Array) -> Array:
    if sigma.ndim == 1:
        return jnp.where(missing, 1, jnp.where(sigma > 0, sigma, jnp.nan))
    identity = jnp.eye(len(sigma), dtype=sigma.dtype)
    return jnp.linalg.cholesky(jnp.where(missing[:, None] | missing[None, :], identity, sigma))


def _without_gaps(x: PyTree, y: Array) -> tuple[PyTree, Array]:
    """x with each NaN replaced from a complete point, and which points are incomplete."""

    def points_last(leaf: Any) -> bool | None:
        """Whether a leaf's last or first axes run over the points; None if neither do."""
        if not isinstance(leaf, jax.Array) or not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return None
        if leaf.shape[max(leaf.ndim - y.ndim, 0) :] == y.shape:
            return True
        return False if leaf.shape[: y.ndim] == y.shape else None

    def by_point(leaf: Array) -> Array:
        return leaf.reshape(-1, y.size).T if points_last(leaf) else leaf.reshape(y.size, -1)

    gaps = jnp.isnan(y).ravel()
    for leaf in jax.tree.leaves(x):
        if points_last(leaf) is not None:
            gaps |= jnp.any(jnp.isnan(by_point(leaf)), axis=1)

    def filled(leaf: Any) -> Any:
        if points_last(leaf) is None:
            return leaf
        table = by_point(leaf)
        table = jnp.where(jnp.isnan(table), table[jnp.argmin(gaps)][None, :], table)
        return (table.T if points_last(leaf) else table).reshape(leaf.shape)

    return jax.tree.map(filled, x), gaps
