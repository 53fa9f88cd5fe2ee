"""Drawing starts in a box."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._boundary.bounds import Bounds, flat_box
from .._boundary.layout import Layout
from .._parts.struct import PyTree

SAMPLERS = ("uniform", "latin-hypercube")


def template(bounds: Bounds) -> PyTree:
    """A point with the structure, shapes and dtypes that the bounds imply."""
    shallow, deep = bounds.lower, bounds.upper
    if jax.tree_util.all_leaves([deep]) or len(jax.tree.leaves(shallow)) > len(
        jax.tree.leaves(deep)
    ):
        shallow, deep = deep, shallow

    def widen(end: Any, part: PyTree) -> PyTree:
        def point(other: Any) -> Array:
            firm = max(end, other, key=lambda side: _firmness(jax.typeof(side)))
            return jnp.broadcast_to(firm, jnp.broadcast_shapes(jnp.shape(end), jnp.shape(other)))

        return jax.tree.map(point, part)

    try:
        return jax.tree.map(widen, shallow, deep)
    except ValueError as error:
        raise ValueError("bounds: lower and upper have different structures or shapes.") from error


def _firmness(aval: Any) -> tuple[bool, int]:
    return bool(jnp.issubdtype(aval.dtype, jnp.inexact)) and not aval.weak_type, aval.dtype.itemsize


def draw_starts(key: Array, count: int, bounds: Bounds, sampler: str) -> PyTree:
    """`count` stacked points. A uniform start depends on the key and its index alone."""
    like = template(bounds)
    layout = Layout.of(like, "bounds")
    box = flat_box(bounds, layout, like)
    assert box is not None
    jitter_key, strata_key = jax.random.split(key)
    shares = jax.vmap(
        lambda i: jax.random.uniform(
            jax.random.fold_in(jitter_key, i), (layout.size,), layout.dtype
        )
    )(jnp.arange(count))
    if sampler == "latin-hypercube":
        strata = jnp.broadcast_to(jnp.arange(count)[:, None], shares.shape)
        strata = jax.random.permutation(strata_key, strata, independent=True)
        shares = (strata.astype(layout.dtype) + shares) / count
    lower, upper = jax.lax.stop_gradient((box.lower[None, :], box.upper[None, :]))
    return layout.unflatten(lower * (1 - shares) + upper * shares)
