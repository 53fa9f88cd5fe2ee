"""The methods of `minimize` by name, and the check of their answers."""

from .._convergence.minimum import MinimumCheck
from .._inputs.derivatives import Source
from .._methods.derivative_free.cma_es import CMAES
from .._methods.derivative_free.cross_entropy import CrossEntropy
from .._methods.derivative_free.differential_evolution import DifferentialEvolution
from .._methods.derivative_free.inertial_shaker import InertialShaker
from .._methods.derivative_free.nelder_mead import NelderMead
from .._methods.derivative_free.quadratic_model import QuadraticModel
from .._methods.derivative_free.ras import RAS
from .._methods.descent.bfgs import BFGS
from .._methods.descent.coordinate import Coordinate
from .._methods.descent.descent import Descent
from .._methods.descent.gradient import CG, GradientDescent, OneStepSecant, SilvaAlmeida
from .._methods.descent.lbfgs import LBFGS
from .._methods.newton.newton import PSB, DiscreteNewton, Newton
from .._methods.newton.newton_cg import NewtonCG
from .._methods.newton.trust_exact import TrustExact
from .._protocol.method import Method
from .._sizes import LARGEST_DENSE
from .choosing import Catalogue

MINIMISERS = Catalogue(
    entry="minimize",
    methods={
        "gradient-descent": GradientDescent,
        "silva-almeida": SilvaAlmeida,
        "coordinate": Coordinate,
        "cg": CG,
        "newton": Newton,
        "trust-exact": TrustExact,
        "newton-cg": NewtonCG,
        "discrete-newton": DiscreteNewton,
        "psb": PSB,
        "bfgs": BFGS,
        "lbfgs": LBFGS,
        "one-step-secant": OneStepSecant,
        "nelder-mead": NelderMead,
        "quadratic-model": QuadraticModel,
        "ras": RAS,
        "inertial-shaker": InertialShaker,
        "cross-entropy": CrossEntropy,
        "cma-es": CMAES,
        "differential-evolution": DifferentialEvolution,
    },
    aliases={
        "l-bfgs-b": "lbfgs",
        "steepest-descent": "gradient-descent",
        **dict.fromkeys(("tnc", "trust-ncg", "trust-krylov"), "newton-cg"),
        **dict.fromkeys(("dogleg", "trust-constr"), "trust-exact"),
        **dict.fromkeys(("cobyla", "cobyqa", "bobyqa"), "quadratic-model"),
        "powell": "nelder-mead",
    },
    large="lbfgs",
)


def default_minimiser(n: int) -> str:
    return "bfgs" if n <= LARGEST_DENSE else "lbfgs"


def minimum_check(method: Method, *sources: Source, is_fit: bool = False) -> MinimumCheck:
    """The check trusts the derivatives only if all their `sources` are autodiff."""
    suspect = not all(source.is_autodiff for source in sources)
    informs, by_units = isinstance(method, Descent), not (method.dense or is_fit)
    return MinimumCheck(method.safeguarded, is_fit, suspect, informs, by_units)
