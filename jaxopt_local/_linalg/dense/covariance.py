"""Covariances of estimates, with infinity for a parameter that the data do not determine."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..vectors import Operator, largest, matmul, normalised, ratio, safe_sqrt
from . import qr
from .singular import Factors


class Covariance(NamedTuple):
    """A covariance, as U FᵀMF U.

    The units U are kept apart since a variance underflows long before its root. F is kept since
    the product loses twice its digits where parameters are correlated.

    Attributes:
        factor: F.
        core: M, or None for the identity.
        units: The diagonal of U.
        lost: Which parameters are not determined.
        rank: The number of independent parameters.
        null: Rows that span the directions without effect. A unit vector's products with them
            are error if their squares sum to less than one, ...
        null_units: ... in these units. A parameter that is lost by itself has zero.
    """

    factor: Array
    core: Array | None
    units: Array
    lost: Array
    rank: Array
    null: Array
    null_units: Array

    def balanced(self) -> Array:
        """FᵀMF."""
        product = matmul(self._times_core(self.factor.T), self.factor)
        return product if self.core is None else (product + product.T) / 2

    def matrix_and_errors(self) -> tuple[Array, Array]:
        balanced, lost = self.balanced(), self.lost
        entries = self.units[:, None] * balanced * self.units[None, :]
        errors = jnp.where(lost, jnp.inf, self.units * safe_sqrt(jnp.diag(balanced)))
        return jnp.where(lost[:, None] | lost[None, :], jnp.inf, entries), errors

    def spreads(self, rows: Array) -> Array:
        """√(gᵀCg) for each row g, whatever is lost."""
        rows, peaks = jax.vmap(normalised)(self._through(rows))
        squares = jnp.sum(self._times_core(rows) * rows, axis=1)
        return jnp.where(jnp.isnan(peaks), jnp.nan, peaks * safe_sqrt(squares))

    def errors_along(self, gradients: Array) -> Array:
        """The same, but infinite if g has a part along a direction without effect."""
        rows = jax.vmap(normalised)(lax.stop_gradient(gradients * self.null_units[None, :]))[0]
        leaks = jnp.sum(matmul(rows, self.null.T) ** 2, axis=1) / jnp.sum(rows**2, axis=1)
        alone = jnp.any((gradients != 0) & (self.lost & (self.null_units == 0))[None, :], axis=1)
        undetermined = alone | (jnp.any(self.lost) & (leaks > 1))
        return jnp.where(undetermined, jnp.inf, self.spreads(gradients))

    def lowered(self, rows: Array) -> "Covariance":
        """The inverse of the information less RᵀR."""
        rows, identity = self._through(rows), jnp.eye(len(self.factor), dtype=rows.dtype)
        change = matmul(self._times_core(rows).T, rows)
        return self._replace(core=jnp.linalg.solve(identity - change, self._times_core(identity)))

    def sandwich(self, scores: Array) -> "Covariance":
        """C SᵀS C, where S has a row for each observation."""
        influences = self._times_core(self._through(scores))
        return self._replace(core=matmul(influences.T, influences))

    def _through(self, rows: Array) -> Array:
        return matmul(rows * self.units[None, :], self.factor.T)

    def _times_core(self, rows: Array) -> Array:
        return rows if self.core is None else matmul(rows, self.core)


def from_jacobian(jacobian: Array, free: Array, cutoff: float) -> Covariance:
    """(JᵀJ)⁻¹ without forming JᵀJ. A parameter that is not `free` has no variance."""
    peaks = jnp.max(jnp.abs(lax.stop_gradient(jacobian)), axis=0)
    usable = free & (peaks > 0) & (peaks < jnp.inf)
    units = jnp.where(usable, 1 / peaks, 0)
    columns = jnp.where(usable[:, None], jacobian.T, 0) * units[:, None]
    reduced = qr.reduce(columns, jnp.zeros_like(jacobian, shape=len(jacobian)), cutoff)
    inverse, rank = qr.damped_inverse(reduced, 0)[0], reduced.rank()
    null = (jnp.diag(free.astype(units.dtype)) - matmul(reduced.r.T, inverse)) * cutoff**-0.5
    return Covariance(inverse, None, units, _lost(null, free, rank), rank, null, units)


def from_products(information: Operator, factors: Factors, free: Array, eps: float) -> Covariance:
    """The inverse of an information matrix, given its `factors`, which carry no derivative."""
    basis = factors.basis
    kept = ~factors.null & (basis.curvatures > 0)
    # Along these directions the matrix is the identity but for rounding, so it inverts well.
    rows = jnp.where(kept[:, None], basis.rows * ratio(1, safe_sqrt(basis.curvatures))[:, None], 0)
    # Under `vmap` XLA could round a row anew for each entry of its image, and those nearly cancel.
    images = lax.map(information, rows)
    near_identity = matmul(rows, jnp.where(jnp.isfinite(images), images, 0).T)
    inverse = jnp.linalg.inv(near_identity + jnp.diag((~kept).astype(rows.dtype)))
    rows *= basis.lengths[None, :]

    # On a bound the curvature may be negative. That parameter has no error, but it has an effect.
    concave = ~kept & ~factors.null
    errors = jnp.where(factors.null & (basis.magnitudes > 0), eps**0.5 * basis.magnitudes, jnp.inf)
    null = lax.rsqrt(errors)[:, None] * basis.rows * basis.lengths[None, :]
    lost = free & (~kept | jnp.any(null**2 > 1, axis=0))
    rank, units = jnp.sum(~factors.null, dtype=jnp.int32), ratio(1, basis.lengths)
    return Covariance(rows, inverse, units, lost, rank, null, jnp.where(concave, 0, units))


def from_information(
    information: Array, free: Array, accuracy: float, gradient: Array, size: Array
) -> Covariance:
    """The inverse of an information matrix whose entries have that `accuracy`.

    The `gradient` that remains at estimates of magnitude `size` makes it uncertain too: along a
    curved ridge of the likelihood, the curvature is zero only where the gradient is.
    """
    diagonal = lax.stop_gradient(jnp.diag(information))
    usable = free & jnp.isfinite(diagonal) & (diagonal > 0)
    units = jnp.where(usable, ratio(1, safe_sqrt(diagonal)), 0)
    kept = usable[:, None] & usable[None, :] & jnp.isfinite(information)
    balanced = units[:, None] * jnp.where(kept, information, 0) * units[None, :]
    uncertainty = largest(jnp.where(usable, gradient * units * units / size, 0))
    floor = accuracy * len(free) ** 0.5
    cutoff = jnp.clip(10 * lax.stop_gradient(uncertainty), floor, max(floor, accuracy**0.5))

    # Eigenvectors have no derivative where eigenvalues meet, so they only find the null space.
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(balanced))
    lost = values <= cutoff
    null = matmul(jnp.where(lost[None, :], vectors, 0), vectors.T)
    filled = balanced + matmul(vectors * jnp.where(lost, 1 - values, 0)[None, :], vectors.T)
    inverse = jnp.linalg.inv(filled) - null
    rank = jnp.sum(~lost, dtype=jnp.int32)
    identity, null = jnp.eye(len(free), dtype=units.dtype), null * lax.rsqrt(cutoff)
    return Covariance(identity, inverse, units, _lost(null, free, rank), rank, null, units)


def _lost(null: Array, free: Array, rank: Array) -> Array:
    """The parameters that take part in the space that `null` spans."""
    deficient = rank < jnp.sum(free, dtype=jnp.int32)
    return free & deficient & (jnp.sum(null * null, axis=1) > 1)
