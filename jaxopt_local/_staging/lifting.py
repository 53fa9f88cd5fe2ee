"""A traced function with its constants lifted out, so that closures of one code are equal."""

import functools
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var

from .._jax.programs import opened, primitive_names
from .._jax.struct import PyTree, is_inexact, partition
from .comparing import Comparison, is_library
from .refs import without_refs


class Program:
    """A function of (constants, *arguments), equal to any that computes the same.

    Attributes:
        closed: Its operations, on the flattened inputs.
        output: The shapes and dtypes of what it returns.
        tries_rules: Whether to compare derivative rules by tracing them. If not, they differ.
        packed: How many of the first constants are vectors, each entry of which is an input.
    """

    def __init__(self, closed: Any, output: PyTree, tries_rules: bool, packed: int) -> None:
        self.closed, self.output, self.tries_rules = closed, output, tries_rules
        self.packed = packed
        self._structure: Any = jax.tree.structure(output)
        names = tuple(equation.primitive.name for equation in opened(closed).eqns)
        self._hash = hash((names, tuple(closed.in_avals), packed))

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        return primitive_names(self.closed)

    def run(self, *inputs: PyTree) -> Any:
        flat, packed = jax.tree.leaves(inputs), self.packed
        flat[:packed] = [entry for vector in flat[:packed] for entry in jnp.unstack(vector)]
        return self._structure.unflatten(jax.core.eval_jaxpr(opened(self.closed), [], *flat))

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

        def derivative(reverse: bool, *inputs: Any) -> Any:
            floats, with_floats = partition(inputs, list(map(is_inexact, inputs)))

            def of_floats(floats: list[Any]) -> list[Any]:
                outputs = jax.core.eval_jaxpr(opened(closed), [], *with_floats(floats))
                return list(filter(is_inexact, outputs))

            if not reverse:
                return jax.jvp(of_floats, (floats,), (floats,))
            outputs, pull = jax.vjp(of_floats, floats)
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
    is_users: bool = False,
    reads_refs: bool = False,
) -> tuple[Program, list[Any]]:
    """Trace `function`. Its constants are the arrays that it closes over, and perhaps `numbers`.

    If it `is_users`, its literals are copied and its derivative rules are compared by tracing.
    With `reads_refs`, the values of the refs that it closes over stand in for them.
    """
    first, output = jax.make_jaxpr(function, return_shape=True)(*arguments)
    first = without_refs(first) if reads_refs else first
    jaxpr, arrays = opened(first), list(first.consts)
    jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    vectors: list[np.ndarray] = []
    if is_users:
        jaxpr, vectors = _without_literals(jaxpr, numbers)
    program = Program(ClosedJaxpr(jaxpr, []), output, is_users, len(vectors))
    return program, list(map(_placed, vectors + arrays))


def may_read_numbers(objects: Iterable[Any]) -> bool:
    """False for functions whose numbers all stand in their code, where XLA should see them.

    A wrong answer costs a compile, and never changes a result.
    """
    pending, seen = list(objects), set()
    while pending:
        value = pending.pop()
        if isinstance(value, types.FunctionType):
            if value not in seen:
                seen.add(value)
                pending += _variables(value)
        elif isinstance(value, types.ModuleType):
            if not is_library(getattr(value, "__file__", None) or "<frozen"):
                return True
        elif not isinstance(value, str | type | types.NoneType | jax.stages.Wrapped):
            return True
    return False


def _variables(function: types.FunctionType) -> Iterator[Any]:
    yield from (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    for cell in function.__closure__ or ():
        if cell != types.CellType():  # An empty one is not yet assigned.
            yield cell.cell_contents
    codes = [] if is_library(function.__code__.co_filename) else [function.__code__]
    for code in codes:
        codes += [part for part in code.co_consts if isinstance(part, types.CodeType)]
        yield from map(function.__globals__.get, code.co_names)


def _snapshot(value: Any) -> Any:
    """A copy of a NumPy array, which may be changed in place.

    JAX caches its conversion of the original while that is held, so later traces would be stale.
    """
    return value.copy() if isinstance(value, np.ndarray) else value


def _placed(constant: Any) -> Any:
    """As JAX's array, which keeps its identity through the traces around it."""
    if not isinstance(constant, np.ndarray):
        return constant
    with jax.core.eval_context():
        return jax.device_put(_snapshot(constant))


def _without_literals(jaxpr: Any, numbers: bool) -> tuple[Any, list[np.ndarray]]:
    """`jaxpr` with its own copy of each literal, or for `numbers`, with inputs in place of floats.

    Those come first. Their values are returned too, as a vector for each dtype.
    """
    found: dict[Any, dict[Var, Any]] = {}

    def replaced(atom: Any, lifts: bool) -> Any:
        aval = atom.aval
        if not isinstance(atom, Literal):
            return atom
        if not lifts or aval.shape or not is_inexact(aval):
            return Literal(_snapshot(atom.val), aval)
        variable = Var(aval)
        found.setdefault(aval.dtype, {})[variable] = atom.val
        return variable

    equations = [
        e.replace(invars=[replaced(a, numbers and not _is_simple_power(e)) for a in e.invars])
        for e in jaxpr.eqns
    ]
    outputs = [replaced(atom, numbers) for atom in jaxpr.outvars]
    inputs = [*(variable for group in found.values() for variable in group), *jaxpr.invars]
    vectors = [np.array(list(group.values()), dtype) for dtype, group in found.items()]
    return jaxpr.replace(invars=inputs, outvars=outputs, eqns=equations), vectors


def _is_simple_power(equation: Any) -> bool:
    """XLA turns these into products and roots, if it can see the exponent."""
    if equation.primitive.name != "pow" or not isinstance(equation.invars[1], Literal):
        return False
    return bool(np.isin(equation.invars[1].val, (-1, -0.5, 0.5, 2, 3)).all())
