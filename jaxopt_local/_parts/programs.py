"""Looking inside traced programs."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params

CALLBACKS = frozenset({"pure_callback", "io_callback"})


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a program that runs on the CPU, those in nested programs included."""
    for equation in jaxpr.eqns:
        yield equation
        platforms = equation.params.get("branches_platforms")
        if platforms and platforms[0] == ("cpu",):
            yield from equations(equation.params["branches"][0].jaxpr)
        else:
            for inner in jaxprs_in_params(equation.params):
                yield from equations(inner)


def primitive_names(jaxpr: Any) -> frozenset[str]:
    return frozenset(equation.primitive.name for equation in equations(jaxpr))
