"""Making the Hessian of a Lagrangian positive definite, with as little change as will do."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..vectors import entry, is_finite, outer, with_entry
from .cholesky import by_size

# A shift starts at this share of the `damping`, or at a fraction of the last one, and grows.
_FIRST_SHIFT, _SHRINK, _GROW = 1e-3, 4, 3
# Before any shift, the weight ρ of the augmentation grows by this factor at each try.
_HEAVIER = 32
# Growth is geometric, so only a matrix that is not finite takes so many.
_MOST_TRIES = 48


def inverse_root(matrix: Array) -> Array:
    """Z with Z Zᵀ the inverse of `matrix`. It holds NaN unless that is positive definite."""
    index, identity = jnp.arange(len(matrix)), jnp.eye(len(matrix), dtype=matrix.dtype)

    def library() -> Array:
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True).T

    def eliminate(j: Any, work: Array) -> Array:
        row = entry(work, j)
        pivot = entry(row, j)
        row = control.once(row * lax.rsqrt(jnp.where(pivot > 0, pivot, jnp.nan)))
        later = control.once(jnp.where(index > j, row[: len(matrix)], 0))
        return with_entry(work - outer(later, row), row, j)

    def written_out() -> Array:
        both = jnp.concatenate([matrix, identity], axis=1)
        return control.fori_loop(len(matrix), eliminate, both, unroll=False)[:, len(matrix) :].T

    return by_size(len(matrix), written_out, library)


def convexified_root(
    hessian: Array, augmentation: Array, damping: Array, last_shift: Array
) -> tuple[Array, Array, Array]:
    """The `inverse_root` of H + ρ·augmentation + δ·diag(damping), with ρ and δ.

    The augmentation is AᵀA for the active rows A. ρ is raised first, since it leaves Newton's step
    as it is. δ is the correction of the inertia.
    """
    eps, one = float(jnp.finfo(hessian.dtype).eps), jnp.ones_like(last_shift)
    heaviest = eps ** (-1 / 3)
    first_shift = jnp.where(
        last_shift > 0, jnp.clip(last_shift / _SHRINK, eps**0.75, 1), _FIRST_SHIFT
    )

    def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, weight, shift, tries = carry
        shifts = (tries > 0) & (weight >= heaviest)
        shift = jnp.where(shifts, jnp.maximum(_GROW * shift, first_shift), 0)
        weight = jnp.minimum(_HEAVIER * weight, heaviest)
        weight = jnp.where(tries > 0, weight, jnp.where(last_shift > 0, heaviest, one))
        matrix = hessian + weight * augmentation
        matrix += jnp.diag(shift * damping + 4 * eps * jnp.abs(jnp.diag(matrix)))
        return inverse_root(matrix), weight, shift, tries + 1

    start = (jnp.full_like(hessian, jnp.nan), one, 0 * one, jnp.int32(0))
    return control.while_loop(lambda c: ~is_finite(c[0]) & (c[3] < _MOST_TRIES), attempt, start)[:3]
