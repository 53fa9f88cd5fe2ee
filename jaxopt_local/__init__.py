"""Optimisers and equation solvers in JAX that compile, batch and differentiate."""

from . import finite_difference, linalg, plot, problems, prox
from ._engine.history import History
from ._engine.stop import Stop
from ._entry.compare import Benchmark, Comparison, compare
from ._entry.curve_fit import curve_fit
from ._entry.diagnosis import Classification, classify, convergence_order
from ._entry.equations import fixed_point, root
from ._entry.least_squares import least_squares
from ._entry.minimize import maximize, minimize
from ._entry.mle import mle
from ._entry.multistart.moves import Hops
from ._entry.multistart.multistart import multistart
from ._entry.scalar import minimize_scalar, root_scalar
from ._entry.stepping import stored as _stored
from ._entry.stepping.ask_tell import AskTell, ask_tell
from ._entry.stepping.stepper import Stepper, StepperState, stepper
from ._inputs.black_box import black_box
from ._inputs.bounds import Bounds
from ._inputs.constraints import Constraint
from ._methods.constrained.augmented_lagrangian import AugmentedLagrangian
from ._methods.constrained.interior.method import InteriorPoint
from ._methods.constrained.sqp import SQP
from ._methods.derivative_free.cma_es import CMAES
from ._methods.derivative_free.cross_entropy import CrossEntropy
from ._methods.derivative_free.differential_evolution import DifferentialEvolution
from ._methods.derivative_free.inertial_shaker import InertialShaker
from ._methods.derivative_free.nelder_mead import NelderMead
from ._methods.derivative_free.quadratic_model import QuadraticModel
from ._methods.derivative_free.ras import RAS
from ._methods.descent.bfgs import BFGS
from ._methods.descent.coordinate import Coordinate
from ._methods.descent.descent import Descent, Direction, Turn
from ._methods.descent.exact_search import ExactSearch
from ._methods.descent.gradient import CG, GradientDescent, OneStepSecant, SilvaAlmeida
from ._methods.descent.lbfgs import LBFGS
from ._methods.descent.optax_method import Optax
from ._methods.least_squares.fisher_scoring import FisherScoring
from ._methods.least_squares.gauss_newton import GaussNewton
from ._methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from ._methods.newton.newton import PSB, DiscreteNewton, Newton
from ._methods.newton.newton_cg import NewtonCG
from ._methods.newton.trust_exact import TrustExact
from ._methods.proximal.gradient import FISTA, SpectralProximal
from ._methods.roots.broyden import Broyden
from ._methods.roots.dense import Dogleg, NewtonSystem
from ._methods.roots.fixed_point import Anderson, Iteration
from ._methods.roots.newton_krylov import NewtonKrylov
from ._methods.scalar.bracketed_roots import Bisection, Chandrupatla, HybridRoot
from ._methods.scalar.open_roots import NewtonRoot, SecantRoot
from ._methods.scalar.shubert import ShubertPiyavskii
from ._methods.scalar.slopes import NewtonMinimum, SecantMinimum, SlopeBisection
from ._methods.scalar.values import Brent, Dyadic, Fibonacci, Golden, QuadraticFit
from ._methods.step_rules.simple import AdaptiveStep, Backtracking, FixedStep
from ._methods.step_rules.wolfe import Wolfe
from ._protocol.method import Method, Point, Step
from ._protocol.problem import Problem
from ._protocol.status import Status
from ._results.fit_result import FitResult, Profile
from ._results.minima import Minimum
from ._results.result import Result

_stored.register_moved_modules(__name__)

__all__ = [
    "BFGS",
    "CG",
    "CMAES",
    "FISTA",
    "LBFGS",
    "PSB",
    "RAS",
    "SQP",
    "AdaptiveStep",
    "Anderson",
    "AskTell",
    "AugmentedLagrangian",
    "Backtracking",
    "Benchmark",
    "Bisection",
    "Bounds",
    "Brent",
    "Broyden",
    "Chandrupatla",
    "Classification",
    "Comparison",
    "Constraint",
    "Coordinate",
    "CrossEntropy",
    "Descent",
    "DifferentialEvolution",
    "Direction",
    "DiscreteNewton",
    "Dogleg",
    "Dyadic",
    "ExactSearch",
    "Fibonacci",
    "FisherScoring",
    "FitResult",
    "FixedStep",
    "GaussNewton",
    "Golden",
    "GradientDescent",
    "History",
    "Hops",
    "HybridRoot",
    "InertialShaker",
    "InteriorPoint",
    "Iteration",
    "LevenbergMarquardt",
    "Method",
    "Minimum",
    "NelderMead",
    "Newton",
    "NewtonCG",
    "NewtonKrylov",
    "NewtonMinimum",
    "NewtonRoot",
    "NewtonSystem",
    "OneStepSecant",
    "Optax",
    "Point",
    "Problem",
    "Profile",
    "QuadraticFit",
    "QuadraticModel",
    "Result",
    "SecantMinimum",
    "SecantRoot",
    "ShubertPiyavskii",
    "SilvaAlmeida",
    "SlopeBisection",
    "SpectralProximal",
    "Status",
    "Step",
    "Stepper",
    "StepperState",
    "Stop",
    "TrustExact",
    "Turn",
    "Wolfe",
    "ask_tell",
    "black_box",
    "classify",
    "compare",
    "convergence_order",
    "curve_fit",
    "finite_difference",
    "fixed_point",
    "least_squares",
    "linalg",
    "maximize",
    "minimize",
    "minimize_scalar",
    "mle",
    "multistart",
    "plot",
    "problems",
    "prox",
    "root",
    "root_scalar",
    "stepper",
]
