"""Covariances of estimates, with infinity for a parameter that the data do not determine."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..vectors import largest, matmul, ratio, safe_sqrt
from . import qr
from .conjugate import Product
from .singular import Factors


class Covariance(NamedTuple):
    """A covariance with its units kept apart, since a variance underflows long before its root.

    Attributes:
        balanced: The matrix in those units.
        units: One for each parameter.
        lost: Which parameters are not determined.
        rank: The number of independent parameters.
        null: Rows of at most unit length that span the directions without effect, ...
        null_units: ... in these units. A parameter that has no effect by itself has zero.
        cutoff: The square of the largest cosine with those rows that may be error.
    """

    balanced: Array
    units: Array
    lost: Array
    rank: Array
    null: Array
    null_units: Array
    cutoff: Any

    def matrix(self) -> Array:
        entries = self.units[:, None] * self.balanced * self.units[None, :]
        return jnp.where(self.lost[:, None] | self.lost[None, :], jnp.inf, entries)

    def standard_errors(self) -> Array:
        return jnp.where(self.lost, jnp.inf, self.units * safe_sqrt(jnp.diag(self.balanced)))

    def errors_along(self, gradients: Array) -> Array:
        """√(gᵀCg) for each row g; infinite if g has a part along a direction without effect."""
        lengths, rows = _normalised(gradients * self.units[None, :])
        errors = lengths * safe_sqrt(jnp.sum(matmul(rows, self.balanced) * rows, axis=1))
        rows = _normalised(lax.stop_gradient(gradients * self.null_units[None, :]))[1]
        leaks = jnp.sum(matmul(rows, self.null.T) ** 2, axis=1) / jnp.sum(rows**2, axis=1)
        alone = jnp.any((gradients != 0) & (self.lost & (self.null_units == 0))[None, :], axis=1)
        errors = jnp.where(alone | (jnp.any(self.lost) & (leaks > self.cutoff)), jnp.inf, errors)
        return jnp.where(jnp.isnan(lengths), jnp.nan, errors)

    def lowered(self, rows: Array) -> "Covariance":
        """The inverse of the information less RᵀR."""
        rows = rows * self.units[None, :]
        change = matmul(self.balanced, matmul(rows.T, rows))
        identity = jnp.eye(len(change), dtype=change.dtype)
        return self._replace(balanced=jnp.linalg.solve(identity - change, self.balanced))

    def sandwich(self, scores: Array) -> "Covariance":
        """C SᵀS C, where S has a row for each observation."""
        influences = matmul(
            jnp.where(self.units[None, :] > 0, scores, 0) * self.units[None, :], self.balanced
        )
        return self._replace(balanced=matmul(influences.T, influences))


def _normalised(rows: Array) -> tuple[Array, Array]:
    peaks = lax.stop_gradient(jnp.max(jnp.abs(rows), axis=1))
    return peaks, ratio(rows, peaks[:, None])


def from_jacobian(jacobian: Array, free: Array, cutoff: float) -> Covariance:
    """(JᵀJ)⁻¹ without forming JᵀJ. A parameter that is not `free` has no variance."""
    peaks = jnp.max(jnp.abs(lax.stop_gradient(jacobian)), axis=0)
    usable = free & (peaks > 0) & (peaks < jnp.inf)
    units = jnp.where(usable, 1 / peaks, 0)
    columns = jnp.where(usable[:, None], jacobian.T, 0) * units[:, None]
    reduced = qr.reduce(columns, jnp.zeros_like(jacobian, shape=len(jacobian)), cutoff)
    inverse, rank = qr.damped_inverse(reduced, 0)[0], reduced.rank()
    null = jnp.diag(free.astype(units.dtype)) - matmul(reduced.r.T, inverse)
    lost = _lost(null, free, rank, cutoff)
    return Covariance(matmul(inverse.T, inverse), units, lost, rank, null, units, cutoff)


def from_products(information: Product, factors: Factors, free: Array, eps: float) -> Covariance:
    """The inverse of an information matrix, given its `factors`, which carry no derivative."""
    basis = factors.basis
    kept = ~factors.null & (basis.curvatures > 0)
    # Along these directions the matrix is the identity but for rounding, so it inverts well.
    rows = jnp.where(kept[:, None], basis.rows * ratio(1, safe_sqrt(basis.curvatures))[:, None], 0)
    images = jax.vmap(information)(rows)
    near_identity = matmul(rows, jnp.where(jnp.isfinite(images), images, 0).T)
    inverse = jnp.linalg.inv(near_identity + jnp.diag((~kept).astype(rows.dtype)))
    rows *= basis.lengths[None, :]
    balanced = matmul(rows.T, matmul(inverse, rows))

    inverses = lax.rsqrt(jnp.where(~kept & (basis.magnitudes > 0), basis.magnitudes, jnp.inf))
    null = inverses[:, None] * basis.rows * basis.lengths[None, :]
    lost = free & (~kept | jnp.any(null**2 > eps**0.5, axis=0))
    rank, units = jnp.sum(kept, dtype=jnp.int32), ratio(1, basis.lengths)
    return Covariance((balanced + balanced.T) / 2, units, lost, rank, null, units, eps**0.5)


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
    lost = _lost(null, free, rank, cutoff)
    return Covariance((inverse + inverse.T) / 2, units, lost, rank, null, units, cutoff)


def _lost(null: Array, free: Array, rank: Array, cutoff: Any) -> Array:
    """The parameters that take part in the space on which `null` projects."""
    deficient = rank < jnp.sum(free, dtype=jnp.int32)
    return free & deficient & (jnp.sum(null * null, axis=1) > cutoff)
