"""A while loop whose scalars travel in two vectors.

XLA compiles a kernel for each carried array, and copies into each all the logic that leads to it.
For a loop that is mostly decisions, one kernel for all of them compiles several times faster.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import control

T = TypeVar("T")


def packed_while_loop(
    proceed: Callable[[T], Any], body: Callable[[T], T], carry: T, dtype: Any
) -> T:
    """`control.while_loop`. Scalars of `dtype` share one vector; flags and counts, another."""
    structure: Any
    leaves, structure = jax.tree.flatten(carry)
    types = [jax.typeof(leaf) for leaf in leaves]
    kinds = {jnp.dtype(dtype): (dtype,), jnp.dtype("int32"): (jnp.int32, bool)}
    groups = {
        packed: [i for i, leaf in enumerate(types) if not leaf.shape and leaf.dtype in members]
        for packed, members in kinds.items()
    }
    others = sorted(set(range(len(leaves))).difference(*groups.values()))

    def pack(carry: T) -> Any:
        leaves = structure.flatten_up_to(carry)
        vectors = [_vector([leaves[i] for i in group], kind) for kind, group in groups.items()]
        return vectors, [leaves[i] for i in others]

    def unpack(packed: Any) -> T:
        found = dict(zip(others, packed[1], strict=True))
        for vector, group in zip(packed[0], groups.values(), strict=True):
            found |= {i: vector[place].astype(types[i].dtype) for place, i in enumerate(group)}
        return structure.unflatten([found[i] for i in range(len(leaves))])

    return unpack(
        control.while_loop(
            lambda p: proceed(unpack(p)), lambda p: pack(body(unpack(p))), pack(carry)
        )
    )


def _vector(scalars: list[Any], dtype: Any) -> Array:
    """By selects, since XLA fuses nothing into a long concatenation."""
    places, vector = np.arange(len(scalars)), jnp.zeros(len(scalars), dtype)
    for place, scalar in enumerate(scalars):
        vector = jnp.where(places == place, jnp.asarray(scalar).astype(dtype), vector)
    return vector
