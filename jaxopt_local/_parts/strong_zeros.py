"""Derivatives in which zero times infinity is zero.

At x = 0 the value of (x/c)ⁿ does not depend on c, yet the chain rule multiplies an infinite slope
by a zero change and gives NaN. An exponential that overflows in a denominator does the same. A
change of exactly zero has no effect, so here it wins.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

# What makes an infinite value or slope out of finite numbers.
SINGULAR = frozenset(
    """
    acos acosh asin atan2 atanh cbrt cosh div exp exp2 expm1 log log1p pow rsqrt sinh sqrt
    """.split()  # noqa: SIM905
)


def with_strong_zeros(linear: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The linear function that autodiff made, with its products and quotients so guarded."""

    def guarded(vector: Any) -> Any:
        closed, shapes = jax.make_jaxpr(linear, return_shape=True)(vector)
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(closed, jax.tree.leaves(vector)))

    return guarded


def _run(closed: Any, inputs: Sequence[Any]) -> list[Any]:
    program = closed.jaxpr
    values = dict(
        zip([*program.constvars, *program.invars], [*closed.consts, *inputs], strict=True)
    )

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in program.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in program.outvars]


def _apply(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    primitive, params = equation.primitive, equation.params
    if primitive.name == "jit":
        return _run(params["jaxpr"], inputs)
    if primitive.name == "cond" and not params.get("branches_platforms"):
        branches = [lambda *a, branch=branch: _run(branch, a) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    output = primitive.bind(*inputs, **primitive.get_bind_params(params))
    if primitive.multiple_results:
        return output
    if primitive.name in ("mul", "div") and not any(
        isinstance(a, Literal) for a in equation.invars
    ):
        return [_guarded(output, inputs if primitive.name == "mul" else inputs[:1])]
    return [output]


def _guarded(result: Array, factors: Sequence[Array]) -> Array:
    # Only NaN is replaced, so that a factor that merely passes through zero keeps its derivative.
    vanishes = jnp.isnan(result) & ((factors[0] == 0) | (factors[-1] == 0))
    return jnp.where(vanishes, 0, result)
