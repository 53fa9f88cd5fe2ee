"""The keywords of an entry point: its own, SciPy's, and an error for any other."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._inputs.bounds import Convention
from .._inputs.fallbacks import NEEDS_ARRAY, could_be_vector, with_plain_columns

Entry = TypeVar("Entry", bound=Callable[..., Any])
Call = dict[str, Any]


class Dialect(NamedTuple):
    """How SciPy's function of the same name is called.

    Attributes:
        positional: Its parameters in order, as far as ours agree with them.
        keywords: Its further keywords.
        translate: Rewrites a call, given by name, in our terms. It may return a function with
            which to finish the result.
        bounds: How it reads bounds on two variables.
        vector: Whether it makes an array of any `x0`.
    """

    positional: tuple[str, ...]
    keywords: tuple[str, ...]
    translate: Callable[[Call], Callable[[Any], Any] | None]
    bounds: Convention = None
    vector: bool = False


def entry_point(
    dialect: Dialect | None = None, passes_on: Collection[str] = ()
) -> Callable[[Entry], Entry]:
    """`passes_on` names the keywords that the function takes as `**options`."""

    def decorate(function: Entry) -> Entry:
        parameters = inspect.signature(function).parameters.values()
        leading = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        own = {p.name for p in parameters if p.kind is not p.VAR_KEYWORD} | set(passes_on)
        places = [*leading, *(dialect.positional[len(leading) :] if dialect else ())]
        known = own.union(places, dialect.keywords if dialect else ())

        def translated(positional: tuple[Any, ...], keywords: Call) -> Any:
            refuse_unknown(function.__name__, keywords, known)
            call = dict(zip(places, positional, strict=False))
            if dialect is None or len(positional) > len(places) or call.keys() & keywords.keys():
                return function(*positional, **keywords)
            call |= keywords
            if isinstance(call.get("bounds"), Iterator):
                call["bounds"] = _listed(call["bounds"], dialect.bounds)
            finish = dialect.translate(call)
            result = _with_vector(function, call) if dialect.vector else function(**call)
            return result if finish is None else finish(result)

        @functools.wraps(function)
        def entry(*positional: Any, **keywords: Any) -> Any:
            return with_plain_columns(translated, positional, keywords)

        vars(entry).update(_entry=entry, _keywords=known, _dialect=dialect)
        return entry  # type: ignore[return-value]

    return decorate


def _listed(bounds: Iterator[Any], convention: Convention) -> Any:
    rows = list(bounds)
    return tuple(map(list, rows)) if convention == "sides" and len(rows) == 2 else rows


def _with_vector(function: Callable[..., Any], call: Call) -> Any:
    """A number or a tuple is passed on as it is; if that fails, as the array that SciPy makes."""
    try:
        return function(**call)
    except NEEDS_ARRAY as error:
        if not could_be_vector(x0 := call.get("x0")):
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


def suggestion(name: str, known: Collection[str]) -> str:
    if name in _IN_STOP and "stop" in known:
        return f" Did you mean stop=jo.Stop({_IN_STOP[name]}=...)?"
    nearest = difflib.get_close_matches(name, sorted(known), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


_IN_STOP = {name: name for name in ("max_steps", "max_evals", "gtol", "xtol", "ftol")}
_IN_STOP |= {"maxiter": "max_steps", "max_iter": "max_steps", "maxfev": "max_evals"}
