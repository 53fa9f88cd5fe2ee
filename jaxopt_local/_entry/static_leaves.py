"""Starts that hold more than numbers, as an Equinox model holds its activation function."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from .._boundary.layout import is_number_list, is_one_array
from .._parts.struct import PyTree

Door = TypeVar("Door", bound=Callable[..., Any])

_FUNCTIONS = ("jac", "hess", "information")


class _OnNumbers(NamedTuple):
    """`function`, taking x with None in place of its static leaves."""

    function: Callable[..., Any]
    statics: PyTree

    def __call__(self, x: PyTree, *args: Any) -> Any:
        return _numbers(self.function(_rejoin(x, self.statics), *args))


def passes_static_leaves(door: Door) -> Door:
    """Let functions and booleans among the leaves of `x0` pass through `door` unchanged."""

    @functools.wraps(door)
    def wrapped(*positional: Any, **options: Any) -> Any:
        x0 = positional[1] if len(positional) > 1 else options.get("x0")
        if is_one_array(x0):
            return door(*positional, **options)
        found = [_is_static(leaf) for leaf in jax.tree.leaves(x0)]
        if not any(found) or all(found):
            return door(*positional, **options)
        statics = jax.tree.map(
            lambda leaf: leaf if _is_static(leaf) else None, x0, is_leaf=is_number_list
        )
        given = inspect.signature(door).bind(*positional, **options)
        first = next(iter(given.arguments))
        given.arguments[first] = _OnNumbers(given.arguments[first], statics)
        given.arguments["x0"] = _numbers(x0)
        keywords = {
            name: _OnNumbers(option, statics) if name in _FUNCTIONS and callable(option) else option
            for name, option in given.kwargs.items()
        }
        result = door(*given.args, **keywords)
        return result.replace(x=_rejoin(result.x, statics))

    return wrapped  # type: ignore[return-value]


def _is_static(leaf: Any) -> bool:
    return callable(leaf) or isinstance(leaf, bool)


def _numbers(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: None if _is_static(leaf) else leaf, tree)


def _rejoin(numbers: PyTree, statics: PyTree) -> PyTree:
    def pick(static: Any, number: Any) -> Any:
        return number if static is None else static

    return jax.tree.map(pick, statics, numbers, is_leaf=lambda leaf: leaf is None)
