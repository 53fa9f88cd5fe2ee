"""Scales for the variables of a matrix that is known only by its products."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..vectors import Operator, ratio

_SWEEPS, _SAMPLES, _ESTIMATES = 3, 4, 4
# Estimated lengths within this factor of the typical one differ by chance, not by scale.
_SAMPLING_ERROR = 4


def random_probe(number: Any, like: Array) -> Array:
    """Random signs, with sizes from ½ to 1½. Signs alone cancel on a row of equal entries."""
    key = jax.random.fold_in(jax.random.key(0), number)
    draws = jax.random.uniform(key, like.shape, like.dtype, -1, 1)
    return draws + jnp.sign(draws) / 2


def root_diagonal(product: Operator, free: Array, like: Array) -> Array:
    """Roughly √Hᵢᵢ of a symmetric H: the inverse of units in which its rows have one length."""

    def sample(count: Any, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        units, sums = carry
        image = units * product(units * random_probe(count, like))
        sums += jnp.where(jnp.isfinite(image), jnp.abs(image), 0) / _SAMPLES
        swept = count % _SAMPLES == _SAMPLES - 1
        return jnp.where(swept, ratio(units, jnp.sqrt(sums)), units), jnp.where(swept, 0, sums)

    zeros = jnp.zeros_like(like)
    start = (jnp.where(free, 1, zeros), zeros)
    return without_scatter(ratio(1, control.fori_loop(_SWEEPS * _SAMPLES, sample, start)[0]))


def refined_root_diagonal(product: Operator, like: Array, estimates: int) -> Array:
    """The same from several `estimates`, since one closes only part of a wide gap in scale."""

    def refined(_: Any, lengths: Array) -> Array:
        units = ratio(1, lengths)
        return lengths * root_diagonal(lambda v: units * product(units * v), units > 0, like)

    return control.fori_loop(estimates, refined, jnp.ones_like(like), unroll=False)


def row_and_column_lengths(
    product: Operator, transposed: Operator, like: Array
) -> tuple[Array, Array]:
    """The same for any square A, from the symmetric matrix [0 A; Aᵀ 0]."""

    def paired(v: Array) -> Array:
        return jnp.concatenate([product(v[like.size :]), transposed(v[: like.size])])

    both = jnp.ones_like(like, shape=2 * like.size)
    rows, columns = jnp.split(refined_root_diagonal(paired, both, _ESTIMATES), 2)
    return rows, columns


def without_scatter(lengths: Array) -> Array:
    """Estimated lengths less their sampling error, which would slow conjugate gradients."""
    seen = lengths > 0
    logarithms = jnp.log(jnp.where(seen, lengths, 1))
    typical = jnp.exp(ratio(jnp.sum(logarithms), jnp.sum(seen, dtype=lengths.dtype)))
    return jnp.clip(typical, lengths / _SAMPLING_ERROR, lengths * _SAMPLING_ERROR)
