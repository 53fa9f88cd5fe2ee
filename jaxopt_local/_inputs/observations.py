"""The data of a curve fit as its residuals need them: weighted, with points left out."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.struct import PyTree
from .data import Data, is_covariance
from .layout import Layout


class Observations(NamedTuple):
    """One data set, ready for residuals. Points that are left out hold harmless values.

    Attributes:
        y: The values to fit.
        used: Which of the ravelled points count; None if all do.
        spread: Their standard deviations, or the Cholesky factor of their covariance, or None.
        blank: The residual of a point that is left out.
    """

    y: Array
    used: Array | None
    spread: Array | None
    blank: Array | None = None

    def whitened(self, columns: Array) -> Array:
        """Columns with a row for each point, in units of the noise."""
        if self.used is not None:
            blank = 0 if self.blank is None else self.blank.astype(columns.dtype)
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
        level = jnp.where(jnp.isnan(level), 0, level)  # All of this set may be left out.
        return jnp.sum(jnp.abs(y - level * ones) ** 2) / 2

    def points(self) -> Array:
        return jnp.int32(self.y.size) if self.used is None else jnp.sum(self.used, dtype=jnp.int32)

    def log_spread(self) -> Any:
        """Half the logarithm of the determinant of the covariance."""
        if self.spread is None:
            return 0.0
        return jnp.sum(jnp.log(self.spread if self.spread.ndim == 1 else jnp.diag(self.spread)))


def total(terms: Iterable[Any]) -> Any:
    """A sum over the data sets, which for one set is no operation."""
    return functools.reduce(operator.add, terms)


def is_observations(node: Any) -> bool:
    return isinstance(node, Observations)


def prepare(data: Data, layout: Layout, omit: bool) -> tuple[PyTree, PyTree]:
    """What the model is called with, and `Observations` for each data set.

    The data are brought to at least the parameters' precision.
    """

    def widened(leaf: Any, integers: bool = True) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            least = np.complex64 if jnp.iscomplexobj(leaf) else np.float32
            firm = leaf.dtype.kind in "fc" and not jax.typeof(leaf).weak_type
            return leaf.astype(np.result_type(leaf.dtype if firm else least, layout.dtype))
        return leaf.astype(layout.dtype) if integers else leaf

    structure: Any
    plain = isinstance(data.x, jax.Array) or type(data.x) in (tuple, list)
    x = jax.tree.map(lambda leaf: widened(leaf, plain), data.x)
    ys, structure = jax.tree.flatten(jax.tree.map(widened, data.y))
    gaps: list[Array | None] = [None] * len(ys)
    if omit:
        x, gaps = _without_gaps_in_sets(x, ys, structure)
    sets = list(map(_masked, ys, map(widened, structure.flatten_up_to(data.sigma)), gaps))
    if len(used := [one.used for one in sets if one.used is not None]) == len(sets):
        # With no point left there is no fit, rather than a perfect one.
        blank = jnp.where(jnp.any(jnp.concatenate(used)), 0, jnp.nan)
        sets = [one._replace(blank=blank) for one in sets]
    return x, structure.unflatten(sets)


def _masked(y: Array, sigma: Array | None, gaps: Array | None) -> Observations:
    missing = gaps
    if sigma is not None:
        matrix = is_covariance(sigma, y.shape)
        sigma = sigma if matrix else jnp.broadcast_to(sigma.ravel(), (y.size,))
        own = jnp.diag(sigma) if matrix else sigma
        missing = jnp.isposinf(own) if gaps is None else jnp.isposinf(own) | jnp.isnan(own) | gaps
    if missing is None:
        return Observations(y, None, None)
    y = jnp.where(missing.reshape(y.shape), 0, y)
    return Observations(y, ~missing, None if sigma is None else _factor(sigma, missing))


def _factor(sigma: Array, missing: Array) -> Array:
    if sigma.ndim == 1:
        return jnp.where(missing, 1, jnp.where(sigma > 0, sigma, jnp.nan))
    identity = jnp.eye(len(sigma), dtype=sigma.dtype)
    return jnp.linalg.cholesky(jnp.where(missing[:, None] | missing[None, :], identity, sigma))


def _without_gaps_in_sets(x: PyTree, ys: list[Array], structure: Any) -> tuple[PyTree, list[Any]]:
    """A dict with the sets' keys has the x of each. Any other x may serve them all."""
    if not isinstance(x, dict) or jax.tree.structure(dict.fromkeys(x, 0)) != structure:
        filled = functools.reduce(lambda x, y: _without_gaps(x, y)[0], ys, x)
        return filled, [_without_gaps(x, y)[1] for y in ys]
    parts, gaps = zip(*map(_without_gaps, structure.flatten_up_to(x), ys), strict=True)
    return structure.unflatten(parts), list(gaps)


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
