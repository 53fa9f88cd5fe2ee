"""Optimisers and equation solvers in JAX that compile, batch and differentiate."""

from . import problems
from ._boundary.bounds import Bounds
from ._doors.minima import Minimum
from ._doors.minimize import maximize, minimize
from ._doors.multistart import multistart
from ._doors.result import Result
from ._engine.history import History
from ._engine.stop import Stop
from ._methods.descent.bfgs import BFGS
from ._methods.newton.newton import Newton
from ._parts.problem import Problem
from ._parts.protocol import Method, Point, Step
from ._parts.status import Status
from ._parts.step_rules.wolfe import Wolfe
from ._public_equations import *  # noqa: F403
from ._public_fitting import *  # noqa: F403
from ._public_search import *  # noqa: F403

__all__ = [
    "BFGS",
    "Bounds",
    "History",
    "Method",
    "Minimum",
    "Newton",
    "Point",
    "Problem",
    "Result",
    "Status",
    "Step",
    "Stop",
    "Wolfe",
    "maximize",
    "minimize",
    "multistart",
    "problems",
]
