"""A function that reads a `jax.Ref` gets its value, since derivative rules cannot carry state."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal

from .._jax.programs import opened


def without_refs(closed: Any) -> Any:
    """The traced program, with all its reads of the refs that it closes over made now."""
    if not any(isinstance(constant, jax.Ref) for constant in closed.consts):
        return closed
    values: list[Any] = []

    def read(equation: Any, inputs: list[Any]) -> Any:
        values.append(equation.primitive.bind(*inputs, **equation.params))
        return values[-1]

    _evaluate(closed, [None] * len(closed.in_avals), read)
    supply = iter(values)
    return jax.make_jaxpr(lambda *x: _evaluate(closed, x, lambda *_: next(supply)))(
        *closed.in_avals
    )


def _evaluate(closed: Any, arguments: Any, read: Callable[..., Any]) -> list[Any]:
    """Run the program, with `read` for each read of a ref. None stands for an unknown value."""
    jaxpr = opened(closed)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def value(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        inputs, name = list(map(value, equation.invars)), equation.primitive.name
        is_known = all(given is not None for given in inputs)
        if not any(isinstance(given, jax.Ref) for given in inputs):
            outputs = (
                _apply(jaxpr, equation, inputs) if is_known else [None] * len(equation.outvars)
            )
        elif name == "jit":
            outputs = _evaluate(equation.params["jaxpr"], inputs, read)
        elif name == "get" and is_known:
            outputs = [read(equation, inputs)]
        else:
            raise TypeError(
                "A function that is solved must not write to a jax.Ref, nor read one in a loop or "
                "at a place that depends on x. Read it once, with ref[...], and use has_aux."
            )
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(value, jaxpr.outvars))


def _apply(jaxpr: Any, equation: Any, inputs: list[Any]) -> list[Any]:
    pairs = zip(equation.invars, inputs, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    alone = jaxpr.replace(
        constvars=[], invars=list(given), outvars=equation.outvars, eqns=[equation], effects=set()
    )
    return jax.core.eval_jaxpr(alone, [], *given.values())
