"""One compiled program for all the functions that trace to it."""

import collections
import weakref
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jax.experimental import checkify

from .._jax.control import assigned
from .._jax.struct import PyTree
from .lifting import Program, lift

T = TypeVar("T")

# The programs that are kept after their functions die, for the next closure of the same code. Of
# those that call back into Python only the last is kept, since it holds the user's objects.
_RECENT = 32


class OwnsPrograms:
    """The base of functions whose programs hold their data, and so must not outlive them."""


class Compiled:
    """A jitted function. It is found by its key for as long as anything holds it.

    Attributes:
        parts: The compiled functions that it calls, kept alive so that a new trace equals it.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        def run(*inputs: PyTree) -> Any:
            return function(*inputs)

        run.__name__ = name.lstrip("_")
        self._run = jax.jit(run)
        self.run_eagerly: Callable[..., Any] = self._run
        self.parts: list[Compiled] = []

    def __call__(self, *inputs: PyTree) -> Any:
        _parts.get([]).append(self)
        return self._run(*inputs)


_alive: weakref.WeakValueDictionary[Hashable, Compiled] = weakref.WeakValueDictionary()
_recent = collections.deque[Compiled](maxlen=_RECENT)
_last_with_callback = collections.deque[Compiled](maxlen=1)
_parts = ContextVar[list[Compiled]]("parts")  # Those of the function that is being traced.


def compiled(
    function: Callable[..., Any], name: str, *arguments: PyTree, **options: bool
) -> tuple[Compiled, Program, list[Any]]:
    """What `lift` makes of `function`, after the compiled form that all equal programs share."""
    with assigned(_parts, list[Compiled]()) as parts:
        program, constants = lift(function, *arguments, **options)
    found = _alive.get(program)
    if found is None:
        found = _alive[program] = Compiled(program.run, name)
        found.parts = parts
        if "check" in program.primitives:
            found.run_eagerly = _raising(program.run)
    return found, program, constants


def _raising(function: Callable[..., T]) -> Callable[..., T]:
    """A `checkify.check` raises in an eager call, as it does outside a solve."""
    checked = jax.jit(checkify.checkify(function))

    def run(*inputs: PyTree) -> T:
        error, output = checked(*inputs)
        error.throw()
        return output

    return run


def keep_a_while(found: Compiled, program: Program) -> None:
    calls_back = any("callback" in name for name in program.primitives)
    recent = _last_with_callback if calls_back else _recent
    if found not in recent:
        recent.append(found)


def shared(function: Callable[..., T], *static: Hashable) -> Callable[..., T]:
    """`function(*static, *inputs)`, traced once for inputs whose traced functions are equal."""

    def call(*inputs: PyTree) -> T:
        structure: Any
        leaves, structure = jax.tree.flatten(inputs)

        def flat(*leaves: Any) -> T:
            return function(*static, *structure.unflatten(leaves))

        key = (function, static, structure)
        found = _alive.get(key) or _alive.setdefault(key, Compiled(flat, function.__name__))
        return found(*leaves)

    return call
