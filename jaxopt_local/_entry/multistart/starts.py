"""Drawing starts in a box."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._inputs.bounds import Bounds, flat_box
from ..._inputs.layout import Layout
from ..._jax import control
from ..._jax.struct import PyTree
from ..._methods.derivative_free.draws import mix

SAMPLERS = ("uniform", "latin-hypercube")

# Each round moves an index with chance one half, so after these it is all but sure to have moved.
_SHUFFLE_ROUNDS = 32


def _template(bounds: Bounds) -> PyTree:
    """A point with the structure, shapes and dtypes of lower + upper. Either may be a prefix."""

    def add(end: Any, part: PyTree) -> PyTree:
        return jax.tree.map(lambda other: jnp.add(*jnp.broadcast_arrays(end, other)), part)

    structure: Any = jax.tree.structure
    prefix, whole = sorted((bounds.lower, bounds.upper), key=lambda side: structure(side).num_nodes)
    try:
        with jax.numpy_dtype_promotion("standard"):
            return jax.tree.map(add, prefix, whole)
    except ValueError as error:
        raise ValueError("bounds: lower and upper have different structures or shapes.") from error


def draw_start(key: Array, index: Array, count: int, bounds: Bounds, sampler: str) -> PyTree:
    """Start number `index` of `count`. It is computed alone, so starts need never be stored."""
    like = _template(bounds)
    layout = Layout.of(like, "bounds")
    box = flat_box(bounds, layout, like)
    assert box is not None
    jitter_key, strata_key = jax.random.split(key)
    shares = jax.random.uniform(jax.random.fold_in(jitter_key, index), (layout.size,), layout.dtype)
    if sampler == "latin-hypercube":
        strata = _shuffled(strata_key, index, count, layout.size)
        shares = (strata.astype(layout.dtype) + shares) / count
    lower, upper = jax.lax.stop_gradient(box)
    return layout.unflatten(lower * (1 - shares) + upper * shares)


def _shuffled(key: Array, index: Array, count: int, n: int) -> Array:
    """Where each of n random permutations of range(count) sends `index`.

    This is the swap-or-not shuffle: each round pairs the places off at random, and a coin that
    both members of a pair see says whether they swap.
    """
    pivot_key, salt_key = jax.random.split(key)
    pivots = jax.random.randint(pivot_key, (_SHUFFLE_ROUNDS, n), 0, count, jnp.int32)
    salts = jax.random.bits(salt_key, (_SHUFFLE_ROUNDS, n), jnp.uint32)

    def swap_or_not(turn: Array, place: Array) -> Array:
        partner = (pivots[turn] - place) % count
        coin = mix(jnp.maximum(place, partner).astype(jnp.uint32) ^ salts[turn]) >> 31
        return jnp.where(coin == 1, partner, place)

    return control.fori_loop(_SHUFFLE_ROUNDS, swap_or_not, jnp.full(n, index, jnp.int32))
