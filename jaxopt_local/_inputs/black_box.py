"""Functions that JAX cannot trace, called from inside a compiled solve."""

import collections
import dataclasses
import inspect
import types
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.host import on_host
from .._jax.struct import PyTree
from .._staging.sharing import OwnsPrograms
from .fallbacks import NEEDS_ARRAY, could_be_vector
from .layout import Layout, as_arrays

_NO_PAIR = "With jac=True, fun must return a pair (value, derivative)."

# A compiled program lives as long as its wrapper, so a function gets the same wrapper while that is
# held. Those of module-level functions are `_kept`. So is that of the last function to be wrapped a
# second time, as in a loop, which is `_repeated`.
_alive: "weakref.WeakValueDictionary[Any, _BlackBox]" = weakref.WeakValueDictionary()
_kept: "collections.deque[_BlackBox]" = collections.deque(maxlen=32)
_wrapped: "weakref.WeakValueDictionary[Any, Any]" = weakref.WeakValueDictionary()
_repeated: "collections.deque[_BlackBox]" = collections.deque(maxlen=1)
# A value and its derivative are asked for in turn, and one call of the function serves both.
_pending: dict[str, Any] = {}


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
    key = _identity(fun), lengths
    box = _alive.get(key) or _alive.setdefault(key, _BlackBox(fun, lengths))
    if isinstance(fun, types.FunctionType) and "<" not in fun.__qualname__ and box not in _kept:
        _kept.append(box)
    elif key in _wrapped:
        _repeated.append(box)
    elif type(owner := getattr(fun, "__self__", fun)).__weakrefoffset__:
        _wrapped[key] = owner
    return box


def _identity(fun: Callable[..., Any]) -> tuple[int, int]:
    """`id`, also for a bound method, which is a new object at each use."""
    return id(getattr(fun, "__self__", None)), id(getattr(fun, "__func__", fun))


# Its programs are cached until it dies. So they refer to `fun`, and never to this wrapper.
@dataclasses.dataclass(frozen=True, eq=False)
class _BlackBox(OwnsPrograms):
    fun: Callable[..., Any]
    shape: tuple[int, ...]

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.fun)

    def __call__(self, x: PyTree, *args: Any, **keywords: Any) -> Array:
        return self._call([self.shape], x, args, keywords)[0]

    def _call(self, shapes: list[Any], x: PyTree, args: Any, keywords: Any) -> tuple[Array, ...]:
        leaves, structure = jax.tree.flatten((x, args, keywords))
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        fixed = {i: leaf for i, leaf in enumerate(leaves) if not isinstance(leaf, jax.Array)}
        dtype = _output_dtype(x, arrays)
        outputs = tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
        marks = [
            (i, type(leaf), leaf if isinstance(leaf, int | float | str) else id(leaf))
            for i, leaf in fixed.items()
        ]
        key = _identity(self.fun), outputs, structure, *marks
        return on_host(_OnHost(key, self.fun, outputs, structure, fixed), outputs, *arrays)


def value_and_derivative(
    fun: Callable[..., Any], by_rest: bool, x: PyTree, /, *args: Any, **keywords: Any
) -> Any:
    """Call a `fun` that returns both. The derivative is by x, or for a model, `by_rest`."""
    if isinstance(fun, _BlackBox):
        _pending.clear()
        variables = np.shape(x) if isinstance(x, Array) else (Layout.of(x, "x").size,)
        variables = (Layout.of((args, keywords), "p0").size,) if by_rest else variables
        return fun._call([fun.shape, fun.shape + variables], x, args, keywords)
    output = fun(x, *args, **keywords)
    if not isinstance(output, tuple | list) or len(output) < 2:
        raise TypeError(_NO_PAIR)
    return output


@dataclasses.dataclass(frozen=True)
class _OnHost:
    """The call on the host. Those of one function are equal, so their programs are too."""

    key: tuple[Any, ...]
    fun: Callable[..., Any] = dataclasses.field(compare=False)
    outputs: tuple[jax.ShapeDtypeStruct, ...]
    structure: Any
    fixed: dict[int, Any] = dataclasses.field(compare=False)  # The leaves that are not JAX's.

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        if len(self.outputs) == 1:
            return self._evaluate(arrays)
        point = (self.key, [array.tobytes() for array in arrays])
        last, found = _pending.pop("pair", (None, []))
        if last != point:
            _, found = _pending["pair"] = point, self._evaluate(arrays)
        return found

    def _evaluate(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        supply = (array[()] for array in arrays)
        places = range(self.structure.num_leaves)
        given = [self.fixed[i] if i in self.fixed else next(supply) for i in places]
        x, args, keywords = self.structure.unflatten(given)
        try:
            found = self.fun(x, *args, **keywords)
        except NEEDS_ARRAY:
            if not could_be_vector(x):
                raise
            found = self.fun(np.atleast_1d(x), *args, **keywords)
        if len(self.outputs) > 1 and not (isinstance(found, tuple | list) and len(found) > 1):
            raise TypeError(_NO_PAIR)
        return list(map(_checked, found if len(self.outputs) > 1 else [found], self.outputs))


def _checked(output: Any, wanted: jax.ShapeDtypeStruct) -> np.ndarray:
    values, shape = np.asarray(output), wanted.shape
    if values.dtype.kind not in "biuf":
        raise TypeError(f"A black box must return real numbers, but it returned {output!r}.")
    if values.size != np.prod(shape) or (values.size > 1 and values.shape != shape):
        raise ValueError(
            f"The black box returned shape {values.shape}, not {shape}. If that is "
            f"meant, wrap it as jo.black_box(fun, shape={values.shape})."
        )
    with np.errstate(over="ignore"):
        return values.astype(wanted.dtype).reshape(shape)


def _output_dtype(x: PyTree, arrays: list[Array]) -> Any:
    """The precision of `x`, or where that is integer data, as for a model, of the rest."""
    first = as_arrays(x, "x")
    inexact = any(np.dtype(jax.typeof(leaf).dtype).kind in "fc" for leaf in jax.tree.leaves(first))
    rest = [array for array in arrays if jnp.issubdtype(array.dtype, jnp.inexact)]
    return Layout.of(first if inexact or not rest else rest, "x").dtype
