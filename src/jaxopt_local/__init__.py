"""Optimisers and equation solvers in JAX that compile, batch and differentiate."""

from . import finite_difference, linalg, plot, problems
from ._boundary.bounds import Bounds
from ._doors.compare import Comparison, compare
from ._doors.diagnosis import Classification, classify, convergence_order
from ._doors.minima import Minimum
from ._doors.minimize import maximize, minimize
from ._doors.multistart import multistart
from ._doors.result import Result
from ._doors.stepper import Stepper, StepperState, stepper
from ._engine.history import History
from ._engine.stop import Stop
from ._methods.descent.bfgs import BFGS
from ._methods.descent.gradient import CG, GradientDescent, OneStepSecant, SilvaAlmeida
from ._methods.descent.lbfgs import LBFGS
from ._methods.descent.optax_method import Optax
from ._methods.newton.newton import DiscreteNewton, Newton
from ._methods.newton.newton_cg import NewtonCG
from ._methods.newton.psb import PSB
from ._methods.newton.trust_exact import TrustExact
from ._parts.problem import Problem
from ._parts.protocol import Method, Point, Step
from ._parts.status import Status
from ._parts.step_rules.simple import AdaptiveStep, Backtracking, FixedStep
from ._parts.step_rules.wolfe import Wolfe
from ._public_equations import *  # noqa: F403
from ._public_fitting import *  # noqa: F403
from ._public_search import *  # noqa: F403

__all__ = [
    "BFGS",
    "CG",
    "LBFGS",
    "PSB",
    "AdaptiveStep",
    "Backtracking",
    "Bounds",
    "Classification",
    "Comparison",
    "DiscreteNewton",
    "FixedStep",
    "GradientDescent",
    "History",
    "Method",
    "Minimum",
    "Newton",
    "NewtonCG",
    "OneStepSecant",
    "Optax",
    "Point",
    "Problem",
    "Result",
    "SilvaAlmeida",
    "Status",
    "Step",
    "Stepper",
    "StepperState",
    "Stop",
    "TrustExact",
    "Wolfe",
    "classify",
    "compare",
    "convergence_order",
    "finite_difference",
    "linalg",
    "maximize",
    "minimize",
    "multistart",
    "plot",
    "problems",
    "stepper",
]
