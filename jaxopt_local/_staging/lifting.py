"""A traced function with its constants lifted out, so that closures of one code are equal."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, Var

from .._jax.programs import opened, primitive_names
from .._jax.struct import PyTree
from .comparing import Comparison


class Program:
    """A function of (constants, *arguments), equal to any that computes the same.

    Attributes:
        closed: Its operations, on the flattened inputs.
        output: The shapes and dtypes of what it returns.
        tries_rules: Whether to compare derivative rules by tracing them. If not, they differ.
    """

    def __init__(self, closed: Any, output: PyTree, tries_rules: bool) -> None:
        self.closed, self.output, self.tries_rules = closed, output, tries_rules
        self._structure: Any = jax.tree.structure(output)
        names = tuple(equation.primitive.name for equation in opened(closed).eqns)
        self._hash = hash((names, tuple(closed.in_avals)))

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return primitive_names(self.closed)

    def function(self) -> Callable[..., Any]:
        """The program as a Python function, which does not keep this object alive."""
        closed, structure = self.closed, self._structure

        def run(*inputs: PyTree) -> Any:
            flat = jax.tree.leaves(inputs)
            return structure.unflatten(jax.core.eval_jaxpr(opened(closed), closed.consts, *flat))

        return run

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Program) or self._hash != other._hash:
            return self is other
        comparison = Comparison()
        if not comparison.same((self._structure, self.closed), (other._structure, other.closed)):
            return False
        if not comparison.skipped_rules:
            return True
        if not self.tries_rules or self._derivative is None or other._derivative is None:
            return False
        return Comparison().same(self._derivative, other._derivative)

    @functools.cached_property
    def _derivative(self) -> Any:
        """A program in which the rules have been applied, or None if no mode can do that."""
        closed = self.closed
        moving = [jnp.issubdtype(aval.dtype, jnp.inexact) for aval in closed.in_avals]

        def derivative(reverse: bool, *inputs: Any) -> Any:
            def of_floats(*floats: Any) -> list[Any]:
                supply = iter(floats)
                given = [next(supply) if m else a for m, a in zip(moving, inputs, strict=True)]
                outputs = jax.core.eval_jaxpr(opened(closed), closed.consts, *given)
                return [leaf for leaf in outputs if jnp.issubdtype(leaf.dtype, jnp.inexact)]

            floats = tuple(a for m, a in zip(moving, inputs, strict=True) if m)
            if not reverse:
                return jax.jvp(of_floats, floats, floats)
            outputs, pull = jax.vjp(of_floats, *floats)
            return pull(outputs)

        for reverse in (True, False):
            try:
                return jax.make_jaxpr(functools.partial(derivative, reverse))(*closed.in_avals)
            except Exception:  # A library's rule may refuse in any way that it likes.
                continue
        return None


def lift(
    function: Callable[..., Any],
    *arguments: PyTree,
    numbers: bool = False,
    tries_rules: bool = False,
) -> tuple[Program, list[Any]]:
    """Trace `function`. Its constants are the arrays that it closes over, and perhaps `numbers`."""
    first, output = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, arrays = opened(first), list(first.consts)
    vectors: list[np.ndarray] = []
    if numbers:
        jaxpr, vectors = _without_numbers(jaxpr)

    def lifted(constants: list[Any], *arguments: PyTree) -> list[Any]:
        scalars = [scalar for vector in constants[len(arrays) :] for scalar in jnp.unstack(vector)]
        flat = jax.tree.leaves(arguments)
        return jax.core.eval_jaxpr(jaxpr, constants[: len(arrays)], *flat, *scalars)

    # Traced again with the constants as arguments, so that the program holds no tracer.
    closed = jax.make_jaxpr(lifted)(arrays + vectors, *arguments)
    return Program(closed, output, tries_rules), arrays + vectors


def _without_numbers(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """`jaxpr` with further inputs in place of its floats, and their values: a vector a dtype."""
    found: dict[Any, dict[Var, Any]] = {}

    def replaced(atom: Any) -> Any:
        aval = atom.aval
        if (
            not isinstance(atom, Literal)
            or aval.shape
            or not jnp.issubdtype(aval.dtype, jnp.inexact)
        ):
            return atom
        variable = Var(aval)
        found.setdefault(aval.dtype, {})[variable] = atom.val
        return variable

    equations = [
        e if _is_simple_power(e) else e.replace(invars=list(map(replaced, e.invars)))
        for e in jaxpr.eqns
    ]
    outputs = list(map(replaced, jaxpr.outvars))
    inputs = [*jaxpr.invars, *(variable for group in found.values() for variable in group)]
    vectors = [np.array(list(group.values()), dtype) for dtype, group in found.items()]
    return jaxpr.replace(invars=inputs, outvars=outputs, eqns=equations), vectors


def _is_simple_power(equation: Any) -> bool:
    """XLA turns these into products and roots, if it can see the exponent."""
    if equation.primitive.name != "pow" or not isinstance(equation.invars[1], Literal):
        return False
    return bool(np.isin(equation.invars[1].val, (-1, -0.5, 0.5, 2, 3)).all())
