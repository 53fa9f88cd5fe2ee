"""Turn a traced function of an array into a function of one element, where it acts elementwise.

The user's function sees the whole array, and may close over data of the same shape. If its
program only ever combines matching elements, the same operations can be replayed on one element,
and the solves become an ordinary batch that can run in blocks that fit the cache.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Var, jaxprs_in_params
from jax.tree_util import Partial

from .._jax import control
from .._jax.programs import opened
from .._jax.struct import PyTree
from .._staging.tracing import Traced

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil
    clamp complex conj convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2
    expm1 floor ge gt igamma igammac imag integer_pow is_finite le lgamma log log1p logistic lt max
    min mul ne neg nextafter not or polygamma pow real regularized_incomplete_beta rem round
    rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor zeta""".split()  # noqa: SIM905
)
# Operations that may be applied to data beforehand, even though they hold a program.
_CONTROL_FLOW = frozenset({"while", "scan", "cond"})


class _Operation(NamedTuple):
    primitive: Any
    params: dict[str, Any]
    inputs: list[int]


class _Value(NamedTuple):
    """A variable of the program: all of it unless it depends on x, and its place on the tape."""

    whole: Any
    place: int


class _MixesElementsError(Exception):
    pass


def per_element(function: Traced, shape: tuple[int, ...]) -> Partial | None:
    """`function` for one element of an x of `shape`, or None if it may mix elements.

    Its pytree leaves are the data. Each is a scalar, or has an entry per element.
    """
    closed = function.program.closed
    if closed.effects or any(leaf.shape != shape for leaf in jax.tree.leaves(function.output)):
        return None
    tape = _Tape(shape)
    try:
        found = tape.run(closed, [*map(tape.datum, function.constants), _Value(None, 0)])
    except _MixesElementsError:
        return None
    needed = {value.place for value in found}
    for place, operation in reversed(tape.operations.items()):
        if place in needed:
            needed.update(operation.inputs)
    operations = {place: own for place, own in tape.operations.items() if place in needed}
    data = {
        place: jnp.reshape(own, ()) if jnp.size(own) == 1 else jnp.broadcast_to(own, shape).ravel()
        for place, own in tape.data.items()
        if place in needed
    }
    outputs = jax.tree.unflatten(jax.tree.structure(function.output), (v.place for v in found))
    return Partial(partial(_replay, operations, outputs), data)


def _replay(
    operations: dict[int, _Operation], outputs: PyTree, data: dict[int, Array], x: Array
) -> PyTree:
    # Inside shard_map, operands must vary over the same axes.
    values = control.vary_alike({0: x, **data})
    for place, (primitive, params, inputs) in operations.items():
        values[place] = primitive.bind(*(values[i] for i in inputs), **params)
    return jax.tree.map(values.__getitem__, outputs)


class _Tape:
    """How to get one element of each variable. Place 0 is x; the rest are data or operations."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.places = shape, itertools.count(1)
        self.data: dict[int, Array] = {}
        self.operations: dict[int, _Operation] = {}

    def datum(self, whole: Array) -> _Value:
        self.data[place := next(self.places)] = whole
        return _Value(whole, place)

    def run(self, closed: Any, inputs: Sequence[_Value]) -> list[_Value]:
        jaxpr = opened(closed)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        values.update(zip(jaxpr.constvars, map(self.datum, closed.consts), strict=True))

        def read(atom: Any) -> _Value:
            if isinstance(atom, Var):
                return values[atom]
            return self.datum(jnp.asarray(atom.val, atom.aval.dtype))

        for equation in jaxpr.eqns:
            outputs = self._apply(equation, [read(atom) for atom in equation.invars])
            values.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[_Value]) -> list[_Value]:
        primitive, params, name = equation.primitive, equation.params, equation.primitive.name
        if name == "jit":
            return self.run(params["jaxpr"], inputs)
        if any(value.whole is None for value in inputs):
            if name == "pvary":
                return inputs
            if name not in _ELEMENTWISE or equation.outvars[0].aval.shape != self.shape:
                raise _MixesElementsError
            return [self._recorded(None, equation, inputs)]
        if name not in _CONTROL_FLOW and list(jaxprs_in_params(params)):
            raise _MixesElementsError
        whole = primitive.bind(*(value.whole for value in inputs), **params)
        # Replayed too if possible, so that NaN data in one element cannot reach another's gradient.
        if name in _ELEMENTWISE:
            return [self._recorded(whole, equation, inputs)]
        if name == "pvary" or (name == "broadcast_in_dim" and jnp.ndim(inputs[0].whole) == 0):
            return [_Value(whole, inputs[0].place)]
        return list(map(self.datum, whole if primitive.multiple_results else [whole]))

    def _recorded(self, whole: Any, equation: Any, inputs: list[_Value]) -> _Value:
        place, operands = next(self.places), [value.place for value in inputs]
        self.operations[place] = _Operation(equation.primitive, equation.params, operands)
        return _Value(whole, place)
