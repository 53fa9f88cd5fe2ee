"""The public names for fitting."""

from ._doors.curve_fit import curve_fit
from ._doors.fit_result import FitResult
from ._doors.least_squares import least_squares
from ._doors.mle import mle
from ._methods.least_squares.fisher_scoring import FisherScoring
from ._methods.least_squares.gauss_newton import GaussNewton
from ._methods.least_squares.levenberg_marquardt import LevenbergMarquardt

__all__ = [
    "FisherScoring",
    "FitResult",
    "GaussNewton",
    "LevenbergMarquardt",
    "curve_fit",
    "least_squares",
    "mle",
]
