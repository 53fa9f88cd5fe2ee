"""Derivatives in which zero times infinity is zero.

At x = 0 the value of (x/c)ⁿ does not depend on c, yet the chain rule multiplies an infinite slope
by a zero change and gives NaN. An exponential that overflows in a denominator does the same. A
change of exactly zero has no effect, so here the product is zero.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from .._jax.programs import opened

# What makes an infinite value or slope out of finite numbers.
SINGULAR = frozenset(
    """
    acos acosh asin atan2 atanh cbrt cosh div exp exp2 expm1 log log1p pow rsqrt sinh sqrt
    """.split()  # noqa: SIM905
)
_REARRANGING = frozenset(
    """
    broadcast_in_dim dynamic_slice gather neg reshape slice split squeeze transpose unstack
    """.split()  # noqa: SIM905
)


def with_strong_zeros(linear: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The linear function that autodiff made, with its products and quotients so guarded."""

    def guarded(vector: Any) -> Any:
        closed, shapes = jax.make_jaxpr(linear, return_shape=True)(vector)
        inputs = jax.tree.leaves(vector)
        outputs = _run(closed, inputs, [True] * len(inputs))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return guarded


def _run(closed: Any, inputs: Sequence[Any], finite: Sequence[bool]) -> list[Any]:
    """Evaluate a program with guards. An input flagged `finite` stays so when it is rearranged."""
    program = opened(closed)
    known_finite = set(itertools.compress(program.invars, finite))
    values = dict(
        zip([*program.constvars, *program.invars], [*closed.consts, *inputs], strict=True)
    )

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in program.eqns:
        known = [isinstance(atom, Literal) or atom in known_finite for atom in equation.invars]
        if all(known) and equation.primitive.name in _REARRANGING:
            known_finite.update(equation.outvars)
        outputs = _apply(equation, [read(atom) for atom in equation.invars], known)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in program.outvars]


def _apply(equation: Any, inputs: list[Any], finite: list[bool]) -> Sequence[Any]:
    primitive, params = equation.primitive, equation.params
    if primitive.name == "jit":
        return _run(params["jaxpr"], inputs, finite)
    if primitive.name == "cond" and not params.get("branches_platforms"):
        branches = [lambda *a, b=branch: _run(b, a, finite[1:]) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, *inputs[1:])
    plain = any(isinstance(atom, Literal) or not atom.aval.size for atom in equation.invars)
    if primitive.name in _GUARDED and not plain and inputs[0].dtype == inputs[1].dtype:
        if primitive.name == "mul" and any(finite):
            return [_finite_product(*(inputs if finite[0] else inputs[::-1]))]
        return [_GUARDED[primitive.name](*inputs)]
    output = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return output if primitive.multiple_results else [output]


@jax.custom_jvp
def _product(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a) * jnp.where(a == 0, 0, b)


@jax.custom_jvp
def _finite_product(a: Array, b: Array) -> Array:
    """`_product` for a finite `a`, where only `b` needs the guard."""
    return a * jnp.where(a == 0, 0, b)


@jax.custom_jvp
def _quotient(a: Array, b: Array) -> Array:
    return jnp.where(a == 0, 0, a / b)


# A result that is not finite has no derivative to give, and must not spoil those of others.
@_product.defjvp
def _product_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    (a, b), (da, db) = primals, tangents
    usable = jnp.isfinite(a * b)
    return _product(a, b), jnp.where(usable, b, 0) * da + jnp.where(usable, a, 0) * db


_finite_product.defjvp(_product_jvp)


@_quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    (a, b), (da, db) = primals, tangents
    usable = jnp.isfinite(a / b)
    a, divisor = jnp.where(usable, a, 0), jnp.where(usable, b, jnp.inf)
    return _quotient(*primals), (da - a / divisor * db) / divisor


_GUARDED = {"mul": _product, "div": _quotient}
