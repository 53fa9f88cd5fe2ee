"""Functions that JAX cannot trace, called from inside a compiled solve."""

import collections
import dataclasses
import types
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.struct import PyTree
from .layout import Layout, as_arrays

# One wrapper serves a function for as long as it is held; those of a module's functions are kept.
_alive: "weakref.WeakValueDictionary[Any, _BlackBox]" = weakref.WeakValueDictionary()
_kept: "collections.deque[_BlackBox]" = collections.deque(maxlen=32)


def black_box(fun: Callable[..., Any], shape: int | Sequence[int] = ()) -> Callable[..., Array]:
    """Wrap a function written in NumPy, or a call to a simulator, for use in any solve.

    It is called through `jax.pure_callback`, one point at a time, with NumPy arrays in place of
    JAX's. Derivative-free methods call it only for the values that they need; other methods take
    finite differences unless given `jac`. The solve itself cannot be differentiated.

    Args:
        fun: Called as `fun(x, *args)`. It should depend on nothing else, and return NaN where it
            fails: an exception ends the whole program.
        shape: The shape of what it returns, such as the number of residuals.

    Example:
        >>> fun = jo.black_box(lambda x: np.linalg.norm(x - 3) ** 2)
        >>> print(jnp.allclose(jo.minimize(fun, [0.0, 1.0], method="nelder-mead").x, 3, atol=1e-3))
        True
    """
    if not callable(fun):
        raise TypeError(f"black_box needs a function, not a {type(fun).__name__}.")
    lengths = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not all(isinstance(length, int | np.integer) and length >= 0 for length in lengths):
        raise ValueError(f"shape must be the shape of fun's output, such as (3,), not {shape!r}.")
    lengths = tuple(map(int, lengths))
    # A bound method is a new object at each use.
    key = (id(getattr(fun, "__self__", None)), id(getattr(fun, "__func__", fun)), lengths)
    box = _alive.get(key) or _alive.setdefault(key, _BlackBox(fun, lengths))
    if isinstance(fun, types.FunctionType) and "<" not in fun.__qualname__ and box not in _kept:
        _kept.append(box)
    return box


# Its programs are kept for as long as it lives, so they must hold its function, and not it.
@dataclasses.dataclass(frozen=True, eq=False)
class _BlackBox:
    fun: Callable[..., Any]
    shape: tuple[int, ...]

    def __call__(self, x: PyTree, *args: Any, **keywords: Any) -> Array:
        leaves, structure = jax.tree.flatten((x, args, keywords))
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        fixed = {i: leaf for i, leaf in enumerate(leaves) if not isinstance(leaf, jax.Array)}
        output = jax.ShapeDtypeStruct(self.shape, _output_dtype(x, arrays))
        on_host = _OnHost(self.fun, output, structure, fixed)
        return jax.pure_callback(on_host, output, *arrays, vmap_method="sequential")


@dataclasses.dataclass(frozen=True)
class _OnHost:
    """The call on the host. Those of one function are equal, so their programs are too."""

    fun: Callable[..., Any]
    output: jax.ShapeDtypeStruct
    structure: Any
    fixed: dict[int, Any]  # The leaves of the arguments that are not JAX's arrays.

    def __hash__(self) -> int:
        return hash(self.output)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _OnHost) and self._key() == other._key()

    def _key(self) -> tuple[Any, ...]:
        fixed = [
            (i, type(leaf), leaf if isinstance(leaf, int | float | str) else id(leaf))
            for i, leaf in self.fixed.items()
        ]
        fun = self.fun if isinstance(self.fun, types.MethodType) else id(self.fun)
        return fun, self.output, self.structure, fixed

    def __call__(self, *arrays: Any) -> np.ndarray:
        # Copies, since a simulator may write into its input.
        supply = (np.array(array)[()] for array in arrays)
        places = range(self.structure.num_leaves)
        given = [self.fixed[i] if i in self.fixed else next(supply) for i in places]
        x, args, keywords = self.structure.unflatten(given)
        return self._checked(self.fun(x, *args, **keywords))

    def _checked(self, output: Any) -> np.ndarray:
        values, shape = np.asarray(output), self.output.shape
        if values.dtype.kind not in "biuf":
            raise TypeError(f"A black box must return real numbers, but it returned {output!r}.")
        if values.size != np.prod(shape) or (values.size > 1 and values.shape != shape):
            raise ValueError(
                f"The black box returned shape {values.shape}, not {shape}. If that is "
                f"meant, wrap it as jo.black_box(fun, shape={values.shape})."
            )
        with np.errstate(over="ignore"):
            return values.astype(self.output.dtype).reshape(shape)


def _output_dtype(x: PyTree, arrays: list[Array]) -> Any:
    """The precision of `x`, or where that is integer data, as for a model, of the rest."""
    first = as_arrays(x, "x")
    inexact = any(np.dtype(jax.typeof(leaf).dtype).kind in "fc" for leaf in jax.tree.leaves(first))
    rest = [array for array in arrays if jnp.issubdtype(array.dtype, jnp.inexact)]
    return Layout.of(first if inexact or not rest else rest, "x").dtype
