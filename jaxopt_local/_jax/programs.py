"""Looking inside traced programs."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

CALLBACKS = frozenset({"pure_callback", "io_callback"})
# Equinox's `error_if`, which calls the host only to raise.
_ASSERTION = "branched_error_if_impl"


def opened(program: Any) -> Any:
    """The operations of a traced program. Newer releases of JAX do not wrap them."""
    return program if isinstance(program, Jaxpr) else program.jaxpr


def closure_converted(
    function: Callable[..., Any], *arguments: Any, rewrite: Callable[[Any], Any] = opened
) -> tuple[Any, list[Any], Any]:
    """`function` with all the arrays that it closes over as a first argument; those arrays; and
    the shapes of its output. `jax.closure_convert` would leave out those without a derivative.

    `rewrite` gives the operations to run in place of the traced program's.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def run(constants: list[Any], *arguments: Any) -> Any:
        outputs = jax.core.eval_jaxpr(rewrite(program), constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run, list(program.consts), shapes


def equations(program: Any, assertions: bool = True) -> Iterator[Any]:
    """Every equation of a program that runs on the CPU, those in nested programs included."""
    for equation in opened(program).eqns:
        yield equation
        platforms = equation.params.get("branches_platforms")
        if platforms and platforms[0] == ("cpu",):
            yield from equations(equation.params["branches"][0], assertions)
        elif assertions or equation.params.get("name") != _ASSERTION:
            for inner in jaxprs_in_params(equation.params):
                yield from equations(inner, assertions)


def primitive_names(program: Any) -> frozenset[str]:
    """The primitives in a program, but for those of assertions, which compute nothing."""
    return frozenset(equation.primitive.name for equation in equations(program, False))


def embedded_constants(program: Any) -> Iterator[Any]:
    """The arrays that its nested programs hold, as a jitted function holds its closure."""
    for equation in equations(program):
        for parameter in equation.params.values():
            yield from getattr(parameter, "consts", ())
