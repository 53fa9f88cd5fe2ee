"""Turn a traced function of an array into a function of one element, where it acts elementwise.

The user's function sees the whole array, and may close over data of the same shape. If its
program only ever combines matching elements, the same operations can be replayed on one element,
and the solves become an ordinary batch that can run in blocks that fit the cache.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Var, jaxprs_in_params

from .._jax import control
from .._jax.programs import opened
from .._jax.struct import Struct, static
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


class _Tape:
    """Each entry is an operation on earlier ones, an index into the data, or None for x."""

    def __init__(self) -> None:
        self.entries: list[_Operation | int | None] = [None]
        self.outputs: Any = None


class ElementFunction(Struct):
    """A function of one element. Each of its `data` is a scalar, or has an entry per element."""

    data: list[Array]
    tape: _Tape = static()

    def __call__(self, x: Array) -> Any:
        # Inside shard_map, operands must vary over the same axes.
        axes = control.varying_axes((x, self.data))
        values: list[Array] = []
        for entry in self.tape.entries:
            if isinstance(entry, _Operation):
                operands = (values[i] for i in entry.inputs)
                values.append(entry.primitive.bind(*operands, **entry.params))
            else:
                values.append(control.vary(x if entry is None else self.data[entry], axes))
        return jax.tree.map(values.__getitem__, self.tape.outputs)


class _MixesElementsError(Exception):
    pass


class _Value:
    """A variable of the program: `whole` unless it depends on x, and how to get one element."""

    def __init__(
        self, whole: Any, recipe: tuple[Any, list["_Value"]] | None = None, datum: Any = None
    ) -> None:
        self.whole = whole
        self.datum = whole if datum is None else datum  # Before any broadcast.
        self.recipe = recipe  # The elementwise equation that gives it, and its inputs.
        self.entry: int | None = None  # Its place on the tape.


def per_element(function: Traced, shape: tuple[int, ...]) -> ElementFunction | None:
    """`function` for one element of an x of `shape`, or None if it may mix elements."""
    closed = function.program.closed
    if closed.effects or any(leaf.shape != shape for leaf in jax.tree.leaves(function.output)):
        return None
    x = _Value(None)
    x.entry = 0
    try:
        outputs = _interpret(closed, [*map(_Value, function.constants), x], shape)
    except _MixesElementsError:
        return None
    tape = _Tape()
    data: list[Array] = []

    def record(root: _Value) -> int | None:
        """Put `root` on the tape, after the values that it is computed from."""
        pending = [root]
        while pending:
            value = pending.pop()
            if value.entry is not None:
                continue
            equation, inputs = value.recipe or (None, [])
            if missing := [v for v in inputs if v.entry is None]:
                pending += [value, *missing]
                continue
            value.entry = len(tape.entries)
            if equation is None:
                whole = jnp.asarray(value.datum)
                tape.entries.append(len(data))
                data.append(
                    whole.reshape(()) if whole.size == 1 else jnp.broadcast_to(whole, shape).ravel()
                )
            else:
                entries: list[Any] = [v.entry for v in inputs]
                tape.entries.append(_Operation(equation.primitive, equation.params, entries))
        return root.entry

    tape.outputs = jax.tree.unflatten(jax.tree.structure(function.output), map(record, outputs))
    return ElementFunction(data, tape)


def _interpret(closed: Any, inputs: Sequence[_Value], shape: tuple[int, ...]) -> list[_Value]:
    jaxpr = opened(closed)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update(zip(jaxpr.constvars, map(_Value, closed.consts), strict=True))

    def read(atom: Any) -> _Value:
        if not isinstance(atom, Var):
            return _Value(jnp.asarray(atom.val, atom.aval.dtype))
        return values[atom]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars], shape)
        values.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, inputs: list[_Value], shape: tuple[int, ...]) -> list[_Value]:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        return _interpret(params["jaxpr"], inputs, shape)
    if name == "pvary" and inputs[0].whole is None:
        return inputs
    if any(value.whole is None for value in inputs):
        if name not in _ELEMENTWISE or equation.outvars[0].aval.shape != shape:
            raise _MixesElementsError
        return [_Value(None, (equation, inputs))]
    if name not in _CONTROL_FLOW and list(jaxprs_in_params(params)):
        raise _MixesElementsError
    whole = equation.primitive.bind(*(value.whole for value in inputs), **params)
    if equation.primitive.multiple_results:
        return [_Value(array) for array in whole]
    # Replayed too where possible, so that NaN data in one element cannot reach another's gradient.
    if name in _ELEMENTWISE:
        return [_Value(whole, (equation, inputs))]
    if name == "pvary" or (name == "broadcast_in_dim" and jnp.ndim(inputs[0].whole) == 0):
        return [_Value(whole, inputs[0].recipe, datum=inputs[0].datum)]
    return [_Value(whole)]
