"""Calls to Python from inside a compiled program."""

import dataclasses
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .struct import PyTree

_WIDE = (np.float64, np.int64, np.uint64, np.complex128)


def on_host(function: Callable[..., PyTree], output: PyTree, *arguments: PyTree) -> PyTree:
    """`jax.pure_callback`, one point at a time, on NumPy arrays that `function` may change.

    The callback may run on a thread where `jax.enable_x64` does not hold, and JAX would round its
    arguments and results there. In that case 64-bit numbers travel as pairs of words.
    """
    x64 = jax.config.jax_enable_x64
    with ThreadPoolExecutor(1) as other:
        in_words = x64 and not other.submit(lambda: jax.config.jax_enable_x64).result()

    def is_wide(dtype: Any) -> bool:
        return in_words and dtype in _WIDE

    output_structure: Any
    arrays, structure = jax.tree.flatten(arguments)
    shapes, output_structure = jax.tree.flatten(output)
    host = _Host(function, structure, tuple(a.dtype for a in arrays), x64, in_words)
    packed = [_in_words(lax.stop_gradient(a)) if is_wide(a.dtype) else None for a in arrays]
    words = [
        jax.ShapeDtypeStruct((*s.shape, 2), np.uint32) if is_wide(s.dtype) else s for s in shapes
    ]
    # The arrays themselves go along, so that an attempt to differentiate the call raises.
    found = jax.pure_callback(host, words, arrays, packed, vmap_method="sequential")
    return output_structure.unflatten(
        lax.bitcast_convert_type(a, s.dtype) if is_wide(s.dtype) else a
        for a, s in zip(found, shapes, strict=True)
    )


def _in_words(array: Array) -> Array:
    if jnp.iscomplexobj(array):
        return jnp.concatenate([_in_words(array.real), _in_words(array.imag)], axis=-1)
    return lax.bitcast_convert_type(array, np.uint32)


@dataclasses.dataclass(frozen=True)
class _Host:
    """Equal for equal functions. JAX would compile a closure again at each eager call."""

    function: Callable[..., PyTree]
    structure: Any
    dtypes: tuple[Any, ...]
    x64: bool
    in_words: bool

    def __call__(self, arrays: list[Any], packed: list[Any]) -> list[np.ndarray]:
        given = [
            np.array(array) if words is None else np.array(words).view(dtype)[..., 0]
            for array, words, dtype in zip(arrays, packed, self.dtypes, strict=True)
        ]
        with jax.enable_x64(self.x64):
            found = jax.tree.leaves(self.function(*self.structure.unflatten(given)))
        return [
            np.array(a)[..., None].copy().view(np.uint32)
            if self.in_words and a.dtype in _WIDE
            else a
            for a in found
        ]
