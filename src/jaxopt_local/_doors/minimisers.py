"""The methods of `minimize`, by name."""

from .._methods.derivative_free import catalogue as derivative_free
from .._methods.descent.bfgs import BFGS
from .._methods.newton.newton import Newton
from .choosing import Catalogue

MINIMISERS = Catalogue(
    door="minimize",
    methods={
        "newton": Newton,
        "bfgs": BFGS,
        **derivative_free.METHODS,
    },
    aliases={},
    large="lbfgs",
)


def default_minimiser(n: int) -> str:
    return "bfgs"
