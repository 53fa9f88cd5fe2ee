"""Second readings of arguments, as SciPy or pandas would mean them, where ours could only fail."""

import inspect
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# What a function raises when it is given a tuple or a number, and needs an array.
NEEDS_ARRAY = (TypeError, IndexError, AttributeError, ValueError)


def as_tuple(fun: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """`args` as a tuple. Anything else is one argument, unless `fun` takes only its entries."""
    if type(args) is tuple:
        return args
    is_sequence = isinstance(args, list) or (isinstance(args, np.ndarray | jax.Array) and args.ndim)
    if is_sequence and not _takes(fun, 2) and _takes(fun, 1 + len(args)):
        return tuple(args)
    return (args,)


def _takes(fun: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(fun).bind(*[None] * count)
    except (TypeError, ValueError):
        return False
    return True


def could_be_vector(x: Any) -> bool:
    """Whether `x` is a number or a tuple of them, which SciPy would make an array."""
    entries = x if type(x) is tuple else (x,)
    return bool(entries) and all(np.isscalar(e) or getattr(e, "shape", None) == () for e in entries)


def with_plain_columns(solve: Callable[..., T], *arguments: Any) -> T:
    """`solve(*arguments)`; if it cannot use the pandas objects among them, again with arrays.

    They are tried as they are first, since a function may call their methods.
    """
    try:
        return solve(*arguments)
    except TypeError:
        pandas = sys.modules.get("pandas")
        kinds = () if pandas is None else (pandas.Series, pandas.Index, pandas.DataFrame)
        if not any(isinstance(leaf, kinds) for leaf in jax.tree.leaves(arguments)):
            raise

    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, kinds):
            return leaf
        return {name: leaf[name].to_numpy() for name in leaf} if leaf.ndim > 1 else leaf.to_numpy()

    return solve(*jax.tree.map(plain, arguments))
