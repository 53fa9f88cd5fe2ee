"""The derivative-free methods, by name."""

from collections.abc import Callable

from ..._parts.protocol import Method
from .cma_es import CMAES
from .cross_entropy import CrossEntropy
from .inertial_shaker import InertialShaker
from .nelder_mead import NelderMead
from .ras import RAS

METHODS: dict[str, Callable[[], Method]] = {
    "nelder-mead": NelderMead,
    "ras": RAS,
    "inertial-shaker": InertialShaker,
    "cross-entropy": CrossEntropy,
    "cma-es": CMAES,
}
