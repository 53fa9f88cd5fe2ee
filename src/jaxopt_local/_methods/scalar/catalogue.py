"""The one-variable methods, by name."""

from collections.abc import Callable

from .bracketed_roots import Bisection, Chandrupatla, HybridRoot
from .open_roots import NewtonRoot, SecantRoot
from .parabolas import Brent, QuadraticFit
from .problem import ScalarMethod
from .sections import Dyadic, Fibonacci, Golden
from .shubert import ShubertPiyavskii
from .slopes import NewtonMinimum, SecantMinimum, SlopeBisection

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


def local_minimiser(owner: str, method: object) -> ScalarMethod:
    """The one-variable minimiser that a name or an object stands for."""
    if isinstance(method, str) and method.lower() in MINIMISERS:
        return MINIMISERS[method.lower()]()
    if isinstance(method, ScalarMethod) and "minimize_scalar" in method.solves:
        return method
    raise (ValueError if isinstance(method, str) else TypeError)(
        f"{owner}: method must be a method of minimize_scalar, such as jo.Brent(), or one of "
        f"{', '.join(MINIMISERS)}; not {method!r}."
    )
