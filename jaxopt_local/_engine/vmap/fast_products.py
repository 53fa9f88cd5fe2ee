"""Keeping a solve's products fast on the CPU.

Products ask for the highest precision, since accelerators would round their operands. A CPU never
does, but from JAX 0.12.2 that request gets it a product with a vector that is ten times as slow.
So the program for the CPU alone goes without it.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Jaxpr

from ..._jax import control
from ..._jax.programs import equations
from ..._sizes import SLOW_PRODUCT

_IS_NEEDED = jax.__version_info__ >= (0, 12, 2)
_HIGHEST = (lax.Precision.HIGHEST,) * 2


def with_fast_products(solve: Callable[..., Any], program: Any) -> Callable[..., Any]:
    """`solve`, given its `program`, which is not differentiated."""
    if not _IS_NEEDED or program.effects or not any(map(_is_slow, equations(program))):
        return solve

    @jax.jit
    def either(*leaves: Any) -> Any:
        traced, shapes = jax.make_jaxpr(solve, return_shape=True)(*leaves)

        def on_cpu() -> Any:
            outputs = jax.core.eval_jaxpr(_relaxed(traced), traced.consts, *leaves)
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

        return control.by_platform(on_cpu, lambda: solve(*leaves))

    return either


def _is_precise(equation: Any) -> bool:
    return equation.primitive.name == "dot_general" and equation.params["precision"] == _HIGHEST


def _is_slow(equation: Any) -> bool:
    return _is_precise(equation) and any(v.aval.size >= SLOW_PRODUCT for v in equation.invars)


def _relaxed(part: Any) -> Any:
    """A program, or a parameter of an equation, with its products at the default precision."""
    if type(part) is tuple:
        return tuple(map(_relaxed, part))
    # An unchanged program stays the same object, so that JAX lowers it only once.
    if not isinstance(part, Jaxpr) or not any(map(_is_precise, equations(part))):
        return part

    def relaxed(equation: Any) -> Any:
        params = {name: _relaxed(value) for name, value in equation.params.items()}
        return equation.replace(
            params=params | ({"precision": None} if _is_precise(equation) else {})
        )

    return part.replace(eqns=list(map(relaxed, part.eqns)))
