"""The public names for equations."""

from ._doors.equations import fixed_point, root
from ._doors.scalar import minimize_scalar, root_scalar
from ._methods.descent.coordinate import Coordinate
from ._methods.descent.exact_search import ExactSearch
from ._methods.roots.broyden import Broyden
from ._methods.roots.dense import Dogleg, NewtonSystem
from ._methods.roots.fixed_point import Anderson, Iteration
from ._methods.roots.newton_krylov import NewtonKrylov
from ._methods.scalar.bracketed_roots import Bisection, Chandrupatla, HybridRoot
from ._methods.scalar.open_roots import NewtonRoot, SecantRoot
from ._methods.scalar.parabolas import Brent, QuadraticFit
from ._methods.scalar.sections import Dyadic, Fibonacci, Golden
from ._methods.scalar.shubert import ShubertPiyavskii
from ._methods.scalar.slopes import NewtonMinimum, SecantMinimum, SlopeBisection

__all__ = [
    "Anderson",
    "Bisection",
    "Brent",
    "Broyden",
    "Chandrupatla",
    "Coordinate",
    "Dogleg",
    "Dyadic",
    "ExactSearch",
    "Fibonacci",
    "Golden",
    "HybridRoot",
    "Iteration",
    "NewtonKrylov",
    "NewtonMinimum",
    "NewtonRoot",
    "NewtonSystem",
    "QuadraticFit",
    "SecantMinimum",
    "SecantRoot",
    "ShubertPiyavskii",
    "SlopeBisection",
    "fixed_point",
    "minimize_scalar",
    "root",
    "root_scalar",
]
