"""The public names for search."""

from ._boundary.black_box import black_box
from ._doors.ask_tell import AskTell, ask_tell
from ._methods.derivative_free.cma_es import CMAES
from ._methods.derivative_free.cross_entropy import CrossEntropy
from ._methods.derivative_free.inertial_shaker import InertialShaker
from ._methods.derivative_free.nelder_mead import NelderMead
from ._methods.derivative_free.ras import RAS

__all__ = [
    "CMAES",
    "RAS",
    "AskTell",
    "CrossEntropy",
    "InertialShaker",
    "NelderMead",
    "ask_tell",
    "black_box",
]
