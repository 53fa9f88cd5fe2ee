"""The quadratic through given values whose Hessian has the least Frobenius norm.

With offsets sⱼ from a centre it is c + gᵀs + Σ λⱼ(sⱼᵀs)²/2, where

    [A X; Xᵀ 0] [λ; c; g] = [values; 0],   Aᵢⱼ = (sᵢᵀsⱼ)²/2,   Xⱼ = (1, sⱼᵀ).

Reference: Powell, Mathematical Programming 100, 2004.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._linalg.vectors import matmul


class Interpolation(NamedTuple):
    """The offsets, as rows, and the matrix that takes values at them to [λ; c; g]."""

    offsets: Array
    inverse: Array

    @staticmethod
    def of(offsets: Array, weights: Array) -> "Interpolation":
        """The `weights` balance the rows. A point whose weight is zero is left out."""
        (m, n), eps = offsets.shape, jnp.finfo(offsets.dtype).eps
        linear = weights[:, None] * jnp.pad(offsets, ((0, 0), (1, 0)), constant_values=1)
        kernel = matmul(offsets, offsets.T) ** 2 * (weights[:, None] * weights[None, :] / 2)
        # So that points which coincide, or span too little, leave the system regular.
        kernel += np.eye(m, dtype=eps.dtype) * (10 * eps)
        corner = -eps * np.eye(n + 1, dtype=eps.dtype)
        system = jnp.concatenate([jnp.hstack([kernel, linear]), jnp.hstack([linear.T, corner])])
        inverse = jnp.linalg.inv(system)[:, :m] * weights[None, :]
        return Interpolation(
            offsets, inverse * jnp.pad(weights, (0, n + 1), constant_values=1)[:, None]
        )

    def quadratics(self, values: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian for each row of `values`."""
        m, coefficients = len(self.offsets), matmul(values, self.inverse.T)
        weighted = coefficients[:, None, :m] * self.offsets.T[None]
        return coefficients[:, m + 1 :], matmul(weighted, self.offsets)

    def lagrange(self, s: Array) -> Array:
        """At s, each quadratic that is one at one point and zero at the others."""
        terms: list[ArrayLike] = [matmul(self.offsets, s) ** 2 / 2, np.ones(1, s.dtype), s]
        return matmul(jnp.concatenate(terms), self.inverse)
