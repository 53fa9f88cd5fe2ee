"""The shifted Cholesky factorisation, and directions of negative curvature."""

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..vectors import irregular, largest, normalised
from .cholesky import cholesky, cholesky_solve

# Shifts grow geometrically, so only a matrix that is not finite takes so many.
_MAX_SHIFTS = 64


def shifted_cholesky(matrix: Array) -> tuple[Array, Array]:
    """The factor of `matrix` + μI, and μ: zero if the matrix is safely positive definite.

    Otherwise μ is, within a small factor, the least shift that makes it so.
    """
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    fixed = lax.stop_gradient(matrix)
    size = jnp.where(largest(fixed) > 0, largest(fixed), 1)
    eps = float(jnp.finfo(matrix.dtype).eps)
    first_shift = jnp.maximum(-1.5 * jnp.min(jnp.diag(fixed)), eps**0.5 * size)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, shift, _ = carry
        shift = jnp.where(count == 0, 0, jnp.maximum(4 * shift, first_shift))
        shifted = fixed + shift * identity
        # A pivot lost in the rounding of its diagonal entry is as good as zero.
        safe = jnp.all(jnp.diag(cholesky(shifted)) ** 2 > 4 * eps * jnp.diag(shifted))
        return count + 1, shift, safe

    _, shift, _ = control.while_loop(
        lambda carry: ~carry[2] & (carry[0] < _MAX_SHIFTS),
        attempt,
        (jnp.int32(0), jnp.zeros_like(size), jnp.asarray(False)),
    )
    # Factorised again outside the loop, so that reverse mode can pass through.
    return cholesky(matrix + shift * identity), shift


def softest_direction(factor: Array, sweeps: int = 6) -> Array:
    """Roughly the eigenvector of L Lᵀ with the least eigenvalue, by inverse iteration."""
    return control.fori_loop(
        sweeps, lambda _, v: normalised(cholesky_solve(factor, v))[0], irregular(factor[0])
    )
