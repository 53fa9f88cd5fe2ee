"""Compile once, and never run a stale program: `jax.jit` for calls that mix arrays with objects.

Every call traces the user's functions. If they trace as they did before, the solver is not traced
again, and its program runs on the values that they read now.
"""

import itertools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import control
from .._jax.programs import embedded_constants
from .._jax.struct import PyTree, Struct
from . import leaves, readings, sharing
from .leaves import Split

T = TypeVar("T")

# Distinct sets of static arguments that are remembered. The oldest goes first.
_MAX_CALLS = 1024
_calls: dict[Hashable, "_Call"] = {}


class ConcreteValueError(TypeError):
    """The user's function needed the value of something that is traced."""


class VaryingError(Exception):
    """Inside shard_map, a function varies over these mesh axes, so the whole solve must."""


def staged(build: Callable[..., T], mixed: PyTree, *numeric: PyTree) -> T:
    """Call `build(*mixed, *numeric)` through a cached `jax.jit`.

    Every leaf of `numeric` is traced. In `mixed`, arrays and floats are traced and other leaves
    are static; floats are static too if the function turns out to need their values. `build` must
    reach the user's functions through `tracing.call`.
    """
    split = leaves.split(mixed, scalars=True)
    call = _found(build, split)
    if not call.needs_values:
        try:
            return call.run(split, numeric)
        except (TypeError, IndexError) as error:
            # JAX has no error of its own for a traced integer in a shape or a slice.
            needed = leaves.SCALARS if isinstance(error, ConcreteValueError) else np.integer
            if not any(isinstance(leaf, needed) for leaf in split.traced):
                raise
            call.needs_values = True
    split = leaves.split(mixed, scalars=False)
    return _found(build, split).run(split, numeric)


class _Expected(NamedTuple):
    """A reading that must come out the same for a plan to be reused. It holds none of the data.

    Attributes:
        statics: For each static leaf, its place among the call's objects, or a reference to it.
        constants: The `id` of each, which stands for it in `_Plan.constants`.
    """

    recipe: readings.Recipe
    statics: list[int | Callable[[], Any]]
    compiled: sharing.Compiled
    constants: list[int]


class _Plan(NamedTuple):
    """A compiled program, and the conditions for reusing it.

    Attributes:
        constants: Each is an array, or an integer that stands for a value that a function reads.
        marks: The `readings.mark` that some constants and inputs must have, by their index.
    """

    compiled: sharing.Compiled
    constants: list[Any]
    expected: list[_Expected]
    marks: dict[int, bytes | None]

    def present_constants(self, objects: list[Any], inputs: PyTree) -> list[Any] | None:
        """The constants for this call, from new traces. None if the plan no longer holds."""
        values: dict[int, Any] = {}
        for recipe, sources, compiled, names in self.expected:
            statics = [objects[s] if isinstance(s, int) else s() for s in sources]
            try:
                reading = readings.read(recipe, statics)
            except Exception:  # It may need the solve around it. A true error will be raised there.
                return None
            if reading.compiled is not compiled:
                return None
            for name, value in zip(names, reading.constants, strict=True):
                if values.setdefault(name, value) is not value:
                    return None  # What was one array is now two.
        constants = [values[c] if type(c) is int else c for c in self.constants]
        given = constants + jax.tree.leaves(inputs) if self.marks else []
        marks = {i: readings.mark(readings.present_value(given[i])) for i in self.marks}
        return constants if marks == self.marks else None


class _Context(Struct):
    number: int


class _Call:
    """`build` with one set of static arguments, and a plan for each set of shapes and settings."""

    def __init__(self, build: Callable[..., Any]) -> None:
        self._build, self.needs_values = build, False
        self._plans: dict[int, _Plan] = {}
        numbers = itertools.count()
        # Only JAX knows which shapes and settings call for a new trace.
        self._context = jax.jit(lambda *_: _Context(next(numbers)))

    def run(self, split: Split, numeric: PyTree) -> Any:
        if jax.config.jax_disable_jit:
            return self._built(split, *jax.tree.map(jnp.asarray, (split.traced, numeric)))
        context = self._context.eval_shape(split.traced, numeric).number
        plan = self._plans.get(context)
        # Accelerators would otherwise round the operands of a product to ten bits.
        precision = jax.config.jax_default_matmul_precision or "highest"
        with jax.default_matmul_precision(precision), readings.logged():
            constants = plan and plan.present_constants(split.objects, (split.traced, numeric))
            if plan is None or constants is None:
                plan, constants = self._planned(context, split, numeric)
        if control.is_tracing():
            return plan.compiled(constants, split.traced, numeric)
        return plan.compiled.run_eagerly(list(map(_unpinned, constants)), split.traced, numeric)

    def _built(self, split: Split, traced: list[Any], numeric: PyTree) -> Any:
        try:
            return self._build(*leaves.joined(split.structure, split.statics, traced), *numeric)
        except VaryingError as error:
            return self._built(split, traced, control.vary_alike(numeric, *error.args))

    def _planned(self, context: int, split: Split, numeric: PyTree) -> tuple[_Plan, list[Any]]:
        inputs = split.traced, numeric

        def call(traced: list[Any], numeric: PyTree) -> Any:
            tracers, given = (jax.tree.leaves(t) for t in ((traced, numeric), inputs))
            log.values |= {
                id(t): log.values.get(id(a), a) for t, a in zip(tracers, given, strict=True)
            }
            return self._built(split, *control.vary_alike((traced, numeric)))

        with readings.logged() as log:
            compiled, program, constants = sharing.compiled(call, self._build.__name__, *inputs)
        if not any(isinstance(leaf, sharing.OwnsPrograms) for leaf in split.objects):
            sharing.keep_a_while(compiled, program)
        places = {id(leaf): place for place, leaf in enumerate(split.objects)}
        expected = [
            _Expected(
                recipe,
                [places.get(id(leaf), leaves.holder(leaf)) for leaf in statics],
                traced,
                list(map(id, values)),
            )
            for recipe, statics, traced, values in log.readings.values()
        ]
        names = {name for reading in expected for name in reading.constants}
        given = (log.values.get(id(a), a) for a in (*constants, *jax.tree.leaves(inputs)))
        marks = {i: log.watched[id(a)][1] for i, a in enumerate(given) if id(a) in log.watched}
        plan = _Plan(compiled, [id(c) if id(c) in names else c for c in constants], expected, marks)
        if names.isdisjoint(map(id, embedded_constants(program.closed))):
            self._plans[context] = plan
        return plan, constants


def _unpinned(constant: Any) -> Any:
    """The constant, free to move to wherever the arguments are."""
    is_numbers = isinstance(constant, jax.Array) and jnp.issubdtype(constant.dtype, np.number)
    is_pinned = is_numbers and constant.committed and len(constant.devices()) == 1
    return jax.device_put(np.asarray(constant)) if is_pinned else constant


def _found(build: Callable[..., Any], split: Split) -> _Call:
    if split.key is None:
        return _Call(build)
    key = (build, split.key)
    if key not in _calls:
        if len(_calls) >= _MAX_CALLS:
            del _calls[next(iter(_calls))]
        _calls[key] = _Call(build)
        for owner in map(leaves.owner, split.objects):
            if owner is not None:
                weakref.finalize(owner, _calls.pop, key, None).atexit = False
    return _calls[key]
