"""Where a KKT matrix [H Jᵀ; J 0] has entries, and the order in which to eliminate them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..vectors import Operator, picked
from .frontal import Front
from .pattern import Pattern
from .sparse import compressed

# A row or a column is dense if it has this many times the entries of most others.
_DENSE = 8


class KKTPattern:
    """The patterns of H, which is symmetric and has all of its diagonal, and of J."""

    def __init__(self, hessian: Pattern, jacobian: Pattern) -> None:
        index = np.arange(hessian.shape[0])
        sides = hessian.rows, hessian.columns, index
        both = np.concatenate(sides), np.concatenate([sides[1], sides[0], index])
        self.hessian, self.jacobian = Pattern(*both, hessian.shape), jacobian
        (self.m, self.n), self.size = jacobian.shape, sum(jacobian.shape)
        unknowns = np.concatenate([self.hessian.rows, jacobian.columns, self.n + jacobian.rows])
        degrees = np.bincount(unknowns, minlength=self.n + self.m)
        dense = degrees > _DENSE * np.quantile(degrees, 0.9)
        self._dense_variables, self._dense_rows = dense[: self.n], dense[self.n :]
        self.local_rows = ~self._dense_rows  # Their variables are all in the front at one time.

    def __hash__(self) -> int:
        return hash((self.hessian, self.jacobian))

    def __eq__(self, other: object) -> bool:
        own = self.hessian, self.jacobian
        return isinstance(other, KKTPattern) and own == (other.hessian, other.jacobian)

    def hessian_entries(self, product: Operator, like: Array) -> Array:
        return _entries(self.hessian, self._thinned[0], product, product, like)

    def jacobian_entries(self, product: Operator, transposed: Operator, like: Array) -> Array:
        return _entries(self.jacobian, self._thinned[1], product, transposed, like)

    @property
    def hessian_products(self) -> int:
        return self._thinned[0].colour_count + int(self._dense_variables.sum())

    @functools.cached_property
    def _thinned(self) -> tuple[Pattern, Pattern]:
        """Without the dense rows, which would give each column a colour of its own."""
        pairs = (self.hessian, self._dense_variables), (self.jacobian, self._dense_rows)
        hessian, jacobian = (whole.only(~dense[whole.rows]) for whole, dense in pairs)
        return hessian, jacobian

    @functools.cached_property
    def front(self) -> Front:
        """The narrower one of the user's order of the variables, and Cuthill and McKee's."""
        hessian, jacobian = self._thinned
        rows = np.concatenate([hessian.rows, self.n + jacobian.rows])
        stacked = Pattern(rows, np.append(hessian.columns, jacobian.columns), (self.size, self.n))
        graph = stacked.only(~self._dense_variables[stacked.columns])
        fronts = map(self._front, (np.arange(self.n), np.argsort(graph.breadth_first())))
        return min(fronts, key=lambda front: front.width)

    def _front(self, ranks: np.ndarray) -> Front:
        """A row leaves after its variables, so its pivot is not zero. Dense unknowns leave last."""
        n, (rows, columns) = self.n, (self.jacobian.rows, self.jacobian.columns)
        keys = np.append(np.where(self._dense_variables, n, ranks), np.full(self.m, -1))
        local = self.local_rows[rows]
        ordinary = local & ~self._dense_variables[columns]
        np.maximum.at(keys, n + rows[ordinary], keys[columns[ordinary]])
        places = np.argsort(np.argsort(np.where(keys < 0, n, keys), kind="stable"))
        needed = places.copy()
        np.minimum.at(needed, self.hessian.rows, places[self.hessian.columns])
        np.minimum.at(needed, n + rows, places[columns])
        np.minimum.at(needed, columns, np.where(local, needed[n + rows], places[n + rows]))
        return Front(np.argsort(needed, kind="stable"), places, needed)


def _entries(
    whole: Pattern, thinned: Pattern, product: Operator, transposed: Operator, like: Array
) -> Array:
    """From a product for each colour of `thinned`, and a transposed one for each other row."""
    sums = compressed(thinned, product, like).ravel()
    places = thinned.colours[whole.columns].astype(np.int64) * whole.shape[0] + whole.rows
    dense = np.setdiff1d(whole.rows, thinned.rows)
    if dense.size:
        seeds = (dense[:, None] == np.arange(whole.shape[0])).astype(like.dtype)
        seeds = seeds + jnp.zeros_like(sums[0])
        own = sums.size + np.searchsorted(dense, whole.rows) * like.size + whole.columns
        places = np.where(np.isin(whole.rows, dense), own, places)
        sums = jnp.concatenate([sums, jax.vmap(transposed)(seeds).ravel()])
    return picked(sums, places)
