"""The one-variable methods, by name."""

from collections.abc import Callable

from .bracketed_roots import Bisection, Chandrupatla, HybridRoot
from .open_roots import NewtonRoot, SecantRoot
from .problem import ScalarMethod
from .shubert import ShubertPiyavskii
from .slopes import NewtonMinimum, SecantMinimum, SlopeBisection
from .values import Brent, Dyadic, Fibonacci, Golden, QuadraticFit

ROOT_FINDERS: dict[str, Callable[[], ScalarMethod]] = {
    "bisection": Bisection,
    "newton": NewtonRoot,
    "secant": SecantRoot,
    "hybrid": HybridRoot,
    "chandrupatla": Chandrupatla,
}

MINIMISERS: dict[str, Callable[[], ScalarMethod]] = {
    "newton": NewtonMinimum,
    "secant": SecantMinimum,
    "bisection": SlopeBisection,
    "dyadic": Dyadic,
    "golden": Golden,
    "fibonacci": Fibonacci,
    "quadratic-fit": QuadraticFit,
    "brent": Brent,
    "shubert-piyavskii": ShubertPiyavskii,
}


def local_minimiser(owner: object, method: object, bracketed: bool) -> ScalarMethod:
    """The one-variable minimiser that a name or an object stands for, as an option of `owner`."""
    name = type(owner).__name__
    if isinstance(method, str) and method.lower() in MINIMISERS:
        method = MINIMISERS[method.lower()]()
    if not (isinstance(method, ScalarMethod) and "minimize_scalar" in method.solves):
        raise (ValueError if isinstance(method, str) else TypeError)(
            f"{name}: method must be a method of minimize_scalar, such as jo.Brent(), or one of "
            f"{', '.join(MINIMISERS)}; not {method!r}."
        )
    if method.needs_bracket and not bracketed:
        raise ValueError(
            f"{name}: {type(method).__name__} needs a bracket, which only "
            "ExactSearch(method, longest=...) gives. Or choose a local method."
        )
    return method
