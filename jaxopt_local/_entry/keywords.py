"""The keywords of an entry point: its own, SciPy's, and an error for any other."""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.bounds import Convention
from .._inputs.fallbacks import NEEDS_ARRAY, could_be_vector, with_plain_columns
from .._inputs.static_leaves import filled, on_weights, static_leaves
from .._results.result import Result
from .scipy_calls import Call, Dialect, suggestion

Entry = TypeVar("Entry", bound=Callable[..., Any])


def entry_point(
    dialect: Dialect | None = None, passes_on: Collection[str] = ()
) -> Callable[[Entry], Entry]:
    """`passes_on` names the keywords that the function takes as `**options`."""

    def decorate(function: Entry) -> Entry:
        parameters = inspect.signature(function).parameters.values()
        places = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        own = [p.name for p in parameters if p.kind is not p.VAR_KEYWORD] + list(passes_on)
        known = set(own)
        if dialect is not None:
            places += dialect.positional.split()[len(places) :]
            known.update(dialect.positional.split(), dialect.keywords.split())

        def translated(positional: tuple[Any, ...], keywords: Call) -> Any:
            refuse_unknown(function.__name__, keywords, known)
            call = dict(zip(places, positional, strict=False))
            if dialect is None or len(positional) > len(places) or call.keys() & keywords.keys():
                return function(*positional, **keywords)
            solve = functools.partial(_from_any_start, function, dialect.start)
            return dialect.run(solve, call | keywords, own)

        @functools.wraps(function)
        def entry(*positional: Any, **keywords: Any) -> Any:
            return with_plain_columns(translated, positional, keywords)

        vars(entry).update(_entry=entry, _keywords=known, _dialect=dialect)
        return entry  # type: ignore[return-value]

    return decorate


def _from_any_start(function: Callable[..., Any], start: str | None, call: Call) -> Any:
    """The leaves of the `start` that are not weights pass through `function` unchanged.

    A number or a tuple as `x0` is passed on as it is; if that fails, as the array that SciPy makes.
    """
    if start not in call:
        return function(**call)
    if isinstance(x0 := call[start], Result):
        raise TypeError(f"{start} is a whole Result. To go on from it, pass result.x.")
    if (statics := static_leaves(x0, start)) is not None:
        result = function(**on_weights(call, start, statics))
        return result.replace(x=filled(statics, result.x))
    try:
        return function(**call)
    except NEEDS_ARRAY as error:
        if start != "x0" or not could_be_vector(x0):
            raise
        entries = x0 if isinstance(x0, tuple) else (x0,)
        numpy = jnp if any(isinstance(entry, Array) for entry in entries) else np
        try:
            return function(**call | {"x0": numpy.array(entries)})
        except NEEDS_ARRAY:
            raise error from error.__cause__


def refuse_unknown(name: str, given: Collection[str], known: Collection[str]) -> None:
    for keyword in given:
        if keyword not in known:
            raise TypeError(
                f"{name}() got an unexpected keyword argument {keyword!r}."
                + (suggestion(keyword, known) or f" It takes: {', '.join(sorted(known))}.")
            )


def refuse_unknown_to(name: str, given: Call, solve: Any, caller: Callable[..., Any]) -> None:
    """For a `caller` that hands its further keywords to `solve`, if that is an entry point."""
    if known := getattr(solve, "_keywords", None):
        refuse_unknown(name, given, known | set(inspect.signature(caller).parameters))


def is_entry_point(solve: Any) -> bool:
    # A wrapper made by `functools.wraps` has the attributes of what it wraps.
    return getattr(solve, "_entry", None) is solve


def bounds_convention(solve: Any) -> Convention:
    dialect = getattr(solve, "_dialect", None)
    return None if dialect is None else dialect.bounds
