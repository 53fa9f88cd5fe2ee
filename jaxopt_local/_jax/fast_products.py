"""Keeping a solve's products fast on the CPU.

Products ask for the highest precision, since accelerators would round their operands. A CPU never
does, but from JAX 0.12.2 that request gets it a product with a vector that is ten times as slow.
So the program for the CPU alone goes without it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import Jaxpr

from .._sizes import SLOW_PRODUCT
from . import control, deferred
from .programs import closure_converted, equations

_IS_NEEDED = jax.__version_info__ >= (0, 12, 2)
_HIGHEST = (lax.Precision.HIGHEST,) * 2


def at_default_precision(on_cpu: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that runs on the CPU alone, and is not differentiated."""

    @functools.wraps(on_cpu)
    def relaxed(*leaves: Any) -> Any:
        run, constants, _ = closure_converted(on_cpu, *leaves, rewrite=_relaxed)
        return run(constants, *leaves)

    return relaxed if _IS_NEEDED else on_cpu


def with_fast_products(solve: Callable[..., Any], *inputs: Any) -> Callable[..., Any]:
    """The jitted `solve`, with a branch for the CPU if it has a product that is worth one."""
    if not _IS_NEEDED or control.has_mesh(inputs):
        return solve
    program = jax.make_jaxpr(solve)(*inputs)
    if program.effects or not any(map(_is_slow, equations(program))):
        return solve

    @jax.jit
    def either(*inputs: Any) -> Any:
        run, constants, _ = closure_converted(solve, *inputs)

        def flat(*arrays: Any) -> Any:
            return run(arrays[: len(constants)], *arrays[len(constants) :])

        return deferred.by_platform(at_default_precision(flat), flat, *constants, *inputs)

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
