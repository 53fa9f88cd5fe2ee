"""Readings: traces of the user's functions, each with the values that the function read.

A closure or a global may change between calls, and only a new trace shows that.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np

from .._jax.control import assigned
from . import leaves, sharing
from .lifting import may_read_numbers


class Recipe(NamedTuple):
    """All that it takes to trace a call, but the static leaves of its function and arguments.

    Attributes:
        types: Those of the traced leaves.
        mesh: The mesh that was set.
        numbers: Whether floats are lifted out of the program, as arrays are.
    """

    structure: Any
    types: tuple[Any, ...]
    mesh: Any
    numbers: bool


class Reading(NamedTuple):
    """One trace: a program that equal traces share, and the values that the function read."""

    recipe: Recipe
    statics: list[Any]
    compiled: sharing.Compiled
    constants: list[Any]


class Log:
    """The readings made while one program is traced.

    Attributes:
        known: Those made since the user's call began, which need not be made again.
        values: What the call was given, by the identity of the tracer that stands for it.
        watched: The inputs on whose values the program depends, each with its `mark`.
    """

    def __init__(self, outer: "Log | None" = None) -> None:
        self.known: dict[Hashable, Reading] = {} if outer is None else outer.known
        self.values: dict[int, Any] = {} if outer is None else dict(outer.values)
        self.watched: dict[int, tuple[Any, bytes | None]] = {}
        self.readings: dict[int, Reading] = {}


_log: ContextVar[Log | None] = ContextVar("log", default=None)


@contextlib.contextmanager
def logged() -> Iterator[Log]:
    """A log of the readings made meanwhile. They go into the log around it too."""
    outer = _log.get()
    with assigned(_log, Log(outer)) as log:
        yield log
    if outer is not None:
        outer.readings |= log.readings
        outer.watched |= log.watched


def present_value(array: Any) -> Any:
    """Its value in this call, if known. The program is reused only for the same `mark` of it."""
    log = _log.get() or Log()
    value = log.values.get(id(array), array)
    log.watched[id(value)] = value, mark(value)
    return value


def mark(value: Any) -> bytes | None:
    """What can shape a pattern: the values of integers, and the zeros of floats. None if traced."""
    if isinstance(value, jax.core.Tracer):
        return None
    array = np.asarray(value)
    return (array != 0 if array.dtype.kind in "fc" else array).tobytes()


def run(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, through its reading."""
    given = leaves.split((function, arguments), scalars=False)
    types, mesh = tuple(map(jax.typeof, given.traced)), jax.sharding.get_abstract_mesh()
    recipe = Recipe(given.structure, types, mesh, may_read_numbers(given.objects))
    reading = read(recipe, given.statics)
    return reading.compiled(reading.constants, given.traced)


def read(recipe: Recipe, statics: list[Any]) -> Reading:
    log = _log.get() or Log()
    key = (recipe, *map(id, statics))
    reading = log.known.get(key) or log.known.setdefault(key, _traced(recipe, statics))
    log.readings[id(reading)] = reading
    return reading


def _traced(recipe: Recipe, statics: list[Any]) -> Reading:
    def apply(*traced: Any) -> Any:
        function, arguments = leaves.joined(recipe.structure, statics, traced)
        return function(*arguments)

    # The function may change things between two solves of its own, so those share no readings.
    with assigned(_log, None), jax.sharding.use_abstract_mesh(recipe.mesh):
        compiled, _, constants = sharing.compiled(
            apply, "apply", *recipe.types, numbers=recipe.numbers, is_users=True
        )
    return Reading(recipe, statics, compiled, constants)
