"""Arguments that SciPy reads in one way and we in another, where ours could only fail."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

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
