"""Random numbers cheap enough to draw at every step.

A call of `jax.random` costs several times a whole step of a small search. So the key gives a seed
once, and each number is an integer hash of the seed, the step and its position: a few vector
operations that fuse with their consumer and give the same bits on every platform.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_GOLDEN = np.uint32(0x9E3779B9)


class Draws(NamedTuple):
    """A position in a stream. Drawing twice from one position gives the same numbers."""

    seed: Array
    position: Array

    @classmethod
    def start(cls, key: Array | None) -> "Draws":
        """The stream of a key; without one, a fixed stream."""
        seed = jnp.full(2, _GOLDEN) if key is None else jax.random.bits(key, (2,), jnp.uint32)
        return cls(seed, jnp.uint32(0))

    def next(self) -> "Draws":
        return self._replace(position=self.position + 1)

    def uniform(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Uniform in (−1, 1), symmetric, and never zero."""
        index = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
        bits = mix(mix(mix(self.seed[0] + self.position) + index * _GOLDEN) ^ self.seed[1])
        odd = (lax.bitcast_convert_type(bits, jnp.int32) >> 7) | 1
        return odd.astype(dtype) * 2.0**-24

    def normal(self, shape: tuple[int, ...], dtype: Any) -> Array:
        flat = math.sqrt(2) * lax.erf_inv(self.uniform((math.prod(shape),), jnp.float32))
        # Fused into a product, each would be computed many times over, and without vector code.
        return lax.optimization_barrier(flat.astype(dtype)).reshape(shape)


def mix(word: Array) -> Array:
    """MurmurHash3's finaliser: a bijection in which each input bit flips half of the output."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)
