"""LDLᵀ of a sparse symmetric matrix by the frontal method, in a fixed order and without pivoting.

In each trip of one loop an unknown enters a small dense front, and another is eliminated from it.
The front is as wide as the band, plus one for each dense row, which just stays in it for longer.

Reference: Irons, International Journal for Numerical Methods in Engineering 2 (1970).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax import control
from ..vectors import entry, outer, picked, summed


class Factor(NamedTuple):
    """For each trip, a column of L by the slots of the front, and the entry of D."""

    columns: Array
    pivots: Array


class Front:
    """The schedule. Unknowns enter in the order `entering`, and leave at their `places`.

    Each must be in the front before the place at which it is `needed`.
    """

    def __init__(self, entering: np.ndarray, places: np.ndarray, needed: np.ndarray) -> None:
        self.entering, self.arrivals = entering, np.argsort(entering)
        self.lead = int(np.max(self.arrivals - needed))
        self.departures = places + self.lead
        self.width, self.trips = self.lead + 1, len(places) + self.lead

    def _slots(self) -> tuple[np.ndarray, np.ndarray]:
        """Those filled and freed in each trip. The front starts full of idle unit pivots."""
        slots = list(range(self.width))
        for arrival in self.arrivals[np.argsort(self.departures)].tolist():
            slots.append(slots[arrival])
        return np.array(slots[:-1], np.int32), np.array(slots[1:], np.int32)

    def _by_arrival(self, vector: Array) -> Array:
        return jnp.pad(picked(vector, self.entering), (0, self.lead))

    def factorise(
        self, rows: np.ndarray, columns: np.ndarray, values: Array, diagonal: Array, weights: Array
    ) -> Factor:
        """Of the matrix with this `diagonal`, and each pair of other entries given once.

        As an unknown enters, its entries a add weight·aaᵀ to those that are in the front already.
        """
        (filled, freed), index = self._slots(), np.arange(self.width, dtype=np.int32)
        earlier, later = np.sort([self.arrivals[rows], self.arrivals[columns]], axis=0)
        table = summed(values, later * self.width + filled[earlier], self.trips * self.width)

        def trip(front: Array, given: Any) -> tuple[Array, tuple[Array, Array]]:
            entries, own, weight, new, old = given
            is_new = index == new
            row = jnp.where(is_new, own, entries)
            front += outer(weight * entries, entries)
            front = jnp.where(is_new[:, None], row[None, :], front)
            front = jnp.where(is_new[None, :], row[:, None], front)
            column = entry(front, old)
            factors = jnp.where(index == old, 0, column / entry(column, old))
            return front - outer(factors, column), (factors, entry(column, old))

        table, first = table.reshape(-1, self.width), jnp.eye(self.width, dtype=values.dtype)
        given = table, self._by_arrival(diagonal), self._by_arrival(weights), filled, freed
        return Factor(*lax.scan(trip, *control.vary_alike((first, given)))[1])

    def solve(self, factor: Factor, rhs: Array) -> Array:
        (filled, freed), index = self._slots(), np.arange(self.width, dtype=np.int32)

        def forward(front: Array, given: Any) -> tuple[Array, Array]:
            factors, value, new, old = given
            front = jnp.where(index == new, value, front)
            return front - factors * entry(front, old), entry(front, old)

        def backward(front: Array, given: Any) -> tuple[Array, Array]:
            factors, value, old = given
            value -= jnp.sum(factors * front)
            return jnp.where(index == old, value, front), value

        zeros, factor, rhs = control.vary_alike((jnp.zeros(self.width, rhs.dtype), factor, rhs))
        entering = factor.columns, self._by_arrival(rhs), filled, freed
        partial = lax.scan(forward, zeros, entering)[1]
        given = factor.columns, partial / factor.pivots, freed
        return picked(lax.scan(backward, zeros, given, reverse=True)[1], self.departures)
