"""The public names for equations."""

from ._doors.scalar import minimize_scalar, root_scalar
from ._methods.scalar.bracketed_roots import Bisection, Chandrupatla, HybridRoot
from ._methods.scalar.open_roots import NewtonRoot, SecantRoot
from ._methods.scalar.parabolas import Brent, QuadraticFit
from ._methods.scalar.sections import Dyadic, Fibonacci, Golden
from ._methods.scalar.shubert import ShubertPiyavskii
from ._methods.scalar.slopes import NewtonMinimum, SecantMinimum, SlopeBisection

__all__ = [
    "Bisection",
    "Brent",
    "Chandrupatla",
    "Dyadic",
    "Fibonacci",
    "Golden",
    "HybridRoot",
    "NewtonMinimum",
    "NewtonRoot",
    "QuadraticFit",
    "SecantMinimum",
    "SecantRoot",
    "ShubertPiyavskii",
    "SlopeBisection",
    "minimize_scalar",
    "root_scalar",
]
