"""The keywords of an entry point: its own, SciPy's, and an error for any other."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any, NamedTuple, TypeVar

from .._inputs.frames import with_plain_columns
from .._inputs.two_by_two import Convention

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
    """

    positional: tuple[str, ...]
    keywords: tuple[str, ...]
    translate: Callable[[Call], Callable[[Any], Any] | None]
    bounds: Convention = None


def entry_point(
    dialect: Dialect | None = None, passes_on: Collection[str] = ()
) -> Callable[[Entry], Entry]:
    """`passes_on` names the keywords that the function takes as `**options`."""

    def decorate(function: Entry) -> Entry:
        parameters = inspect.signature(function).parameters.values()
        leading = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
        required = sum(p.default is p.empty and p.name in leading for p in parameters)
        own = {p.name for p in parameters if p.kind is not p.VAR_KEYWORD} | set(passes_on)
        places = [*leading, *(dialect.positional[len(leading) :] if dialect else ())]
        known = own.union(places, dialect.keywords if dialect else ())
        # These take values in SciPy that they do not take here.
        plain = own - {"jac", "hess", "nan_policy"}

        def translated(positional: tuple[Any, ...], keywords: Call) -> Any:
            refuse_unknown(function.__name__, keywords, known)
            call = dict(zip(places, positional, strict=False))
            if dialect is None or len(positional) > len(places) or call.keys() & keywords.keys():
                return function(*positional, **keywords)
            finish = dialect.translate(call := call | keywords)
            result = function(**call)
            return result if finish is None else finish(result)

        @functools.wraps(function)
        def entry(*positional: Any, **keywords: Any) -> Any:
            if required <= len(positional) <= len(leading) and keywords.keys() <= plain:
                return with_plain_columns(lambda p, k: function(*p, **k), positional, keywords)
            return with_plain_columns(translated, positional, keywords)

        vars(entry).update(_keywords=known, _dialect=dialect)
        return entry  # type: ignore[return-value]

    return decorate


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
