"""Covariances of estimates, with infinity for a parameter that the data do not determine."""

import jax.numpy as jnp
from jax import Array, lax

from .. import control
from ..vectors import largest, matmul, outer, ratio, safe_sqrt
from . import qr


def from_jacobian(jacobian: Array, free: Array, cutoff: float) -> tuple[Array, Array]:
    """(JᵀJ)⁻¹ without forming JᵀJ, and J's rank. A parameter that is not `free` has no variance."""
    usable = free & jnp.all(jnp.isfinite(jacobian), axis=0)
    jacobian = jnp.where(usable[None, :], jacobian, 0)
    units = ratio(1, lax.stop_gradient(jnp.max(jnp.abs(jacobian), axis=0)))
    reduced = qr.reduce(jacobian * units[None, :], jnp.zeros_like(jacobian[:, 0]), cutoff)
    rows, mixing = qr.damped_inverse(reduced.r, 0)
    inverse = matmul(mixing.T, rows) * units[None, :]
    null = jnp.eye(len(free), dtype=rows.dtype) - matmul(rows.T, rows)
    rank = reduced.rank()
    return _marked(matmul(inverse.T, inverse), null, free, rank, cutoff), rank


def from_information(
    information: Array, free: Array, accuracy: float, gradient: Array, size: Array
) -> tuple[Array, Array]:
    """The inverse of an information matrix whose entries have that `accuracy`, and its rank.

    The `gradient` that remains at estimates of magnitude `size` makes it uncertain too: along a
    curved ridge of the likelihood, the curvature is zero only where the gradient is.
    """
    diagonal = lax.stop_gradient(jnp.diag(information))
    usable = free & jnp.isfinite(diagonal) & (diagonal > 0)
    units = jnp.where(usable, ratio(1, safe_sqrt(diagonal)), 0)
    kept = usable[:, None] & usable[None, :] & jnp.isfinite(information)
    balanced = jnp.where(kept, information, 0) * outer(units, units)
    uncertainty = largest(jnp.where(usable, gradient * units * units / size, 0))
    floor = accuracy * len(free) ** 0.5
    cutoff = jnp.clip(10 * lax.stop_gradient(uncertainty), floor, max(floor, accuracy**0.5))

    # Eigenvectors have no derivative where eigenvalues meet, so they only find the null space.
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(balanced))
    lost = values <= cutoff
    null = matmul(jnp.where(lost[None, :], vectors, 0), vectors.T)
    filled = balanced + matmul(vectors * jnp.where(lost, 1 - values, 0)[None, :], vectors.T)
    inverse = (jnp.linalg.inv(filled) - null) * outer(units, units)
    rank = jnp.sum(~lost, dtype=jnp.int32)
    return _marked((inverse + inverse.T) / 2, null, free, rank, cutoff), rank


def scaled(covariance: Array, factor: Array) -> Array:
    """A multiple in which infinite entries stay so, and stay out of derivatives."""
    finite = jnp.isfinite(covariance)
    return jnp.where(
        finite, jnp.where(finite, covariance, 0) * factor, lax.stop_gradient(covariance)
    )


def standard_errors(covariance: Array) -> Array:
    variances = jnp.diag(covariance)
    finite = jnp.isfinite(variances)
    return control.select(
        finite, safe_sqrt(jnp.where(finite, variances, 0)), lax.stop_gradient(variances)
    )


def _marked(
    covariance: Array, null: Array, free: Array, rank: Array, cutoff: Array | float
) -> Array:
    """Infinite for each parameter that takes part in the space on which `null` projects."""
    deficient = rank < jnp.sum(free, dtype=jnp.int32)
    lost = free & deficient & (jnp.sum(null * null, axis=1) > cutoff)
    return jnp.where(lost[:, None] | lost[None, :], jnp.inf, covariance)
