"""Compile once, and never run a stale program: `jax.jit` for calls that mix arrays with objects.

A call is traced again if it has new static arguments, or if what its functions read has changed.
It is compiled again only if it then traces to a new program.
"""

import contextlib
import functools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._jax import control
from .._jax.struct import PyTree, Struct
from . import sharing
from .lifting import lift
from .reads import Reads

T = TypeVar("T")

_MAX_CALLS = 1024
_SCALARS = (float, complex, np.number)
_PLAIN = frozenset({int, bool, str})
_calls: dict[Hashable, "_Call"] = {}
_needs_fixed_scalars: set[Hashable] = set()


class ConcreteValueError(TypeError):
    """The user's function needed the value of something that is traced."""


def staged(build: Callable[..., T], mixed: PyTree, *numeric: PyTree, is_users: bool = False) -> T:
    """Call `build(*mixed, *numeric)` through a cached `jax.jit`.

    Every leaf of `numeric` is traced. In `mixed`, arrays and floats are traced and other leaves
    are static; floats are static too if the function turns out to need their values. If `build`
    `is_users` own function, not a solve, the floats that it closes over are lifted out too.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(mixed)

    def run(split: _Split) -> T:
        if jax.config.jax_disable_jit:
            given = [jnp.asarray(a) if _is_traced(a, split.scalars) else a for a in leaves]
            return build(*structure.unflatten(given), *jax.tree.map(jnp.asarray, numeric))
        call = _calls.get(split.key)
        if call is not None and call.is_current(split.objects):
            return call.run(split.traced, numeric)
        # The stale call is held until here, since the new one may well trace to its program.
        renewed = _remembered(split, _Call(build, structure, split, is_users))
        return renewed.run(split.traced, numeric)

    split = _split(build, structure, leaves, scalars=True)
    if not _needs_fixed_scalars or split.key not in _needs_fixed_scalars:
        try:
            return run(split)
        except (TypeError, IndexError) as error:
            # JAX has no error of its own for a traced integer in a shape or a slice.
            needed = _SCALARS if isinstance(error, ConcreteValueError) else np.integer
            if not any(isinstance(leaf, needed) for leaf in split.traced):
                raise
            if split.key in _calls:
                _needs_fixed_scalars.add(split.key)
    return run(_split(build, structure, leaves, scalars=False))


class _Split(NamedTuple):
    key: Hashable  # None if a static leaf cannot be hashed.
    leaves: list[Any]
    scalars: bool  # Whether floats are traced.
    traced: list[Any]
    objects: list[Any]  # The static leaves that may change.


class _Choice(Struct):
    """Names a plan. JAX's caches would keep the plan itself, and its data, alive."""

    index: int


class _Plan:
    """The program for one call's shapes and JAX's settings, and the constants to give it."""

    def __init__(self, compiled: sharing.Compiled, constants: list[Any]) -> None:
        self.compiled, self.constants = compiled, constants

    @functools.cached_property
    def on_device(self) -> list[Any]:
        """The constants, free to move to wherever the arguments are."""

        def placed(array: Any) -> Any:
            if not isinstance(array, jax.Array):
                return jax.device_put(array) if hasattr(array, "__array__") else array
            is_pinned = array.committed and len(array.devices()) == 1
            is_numbers = jnp.issubdtype(array.dtype, np.number)
            return jax.device_put(np.asarray(array)) if is_pinned and is_numbers else array

        return list(map(placed, self.constants))

    def run_as_before(self, traced: list[Any], numeric: PyTree) -> tuple[Any, ...]:
        """The output in a tuple; an empty one unless the context is that of the first run."""
        if self.compiled.run_as_before is not None:
            with contextlib.suppress(sharing.NewContext):
                return (self.compiled.run_as_before(self.on_device, traced, numeric),)
        return ()


class _Call:
    """`build` with one set of static arguments."""

    def __init__(
        self, build: Callable[..., Any], structure: Any, split: _Split, is_users: bool
    ) -> None:
        holders = [None if _is_traced(a, split.scalars) else _holder(a) for a in split.leaves]
        objects = list(map(_holder, split.objects))
        # The closures below do not name `self`, so that no cycle delays its release.
        plans: dict[int, _Plan] = {}
        self._plans = plans
        self._usual: _Plan | None = None
        self._reads = reads = [Reads(split.objects)]

        def call(traced: list[Any], numeric: PyTree) -> Any:
            traced, numeric = control.vary_alike((traced, numeric))
            supply = iter(traced)
            mixed = structure.unflatten([next(supply) if get is None else get() for get in holders])
            # Accelerators would otherwise round the operands of a product to ten bits.
            with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):
                return build(*mixed, *numeric)

        def plan(traced: list[Any], numeric: PyTree) -> _Choice:
            numbers = is_users and reads[0].has_numbers
            with sharing.noting_uses() as parts:
                program, constants = lift(
                    call, traced, numeric, numbers=numbers, tries_rules=is_users
                )
            # What a function changes as it is traced, such as a count of its calls, is no news.
            reads[0] = Reads([get() for get in objects])
            compiled = sharing.compiled(program, build.__name__, parts)
            if not is_users:
                sharing.keep_a_while(compiled, program)
            made = _Plan(compiled, constants)
            plans[id(made)] = made
            return _Choice(id(made))

        # This computes nothing. It is jitted because only JAX knows what calls for a new trace.
        self._plan = jax.jit(plan)

    def is_current(self, objects: list[Any]) -> bool:
        return self._reads[0].is_current(objects)

    def run(self, traced: list[Any], numeric: PyTree) -> Any:
        if not control.is_tracing():
            return self._run_eagerly(traced, numeric)
        plan = self._plans[self._plan.eval_shape(traced, numeric).index]
        sharing.note_use(plan.compiled)
        return plan.compiled.run(plan.constants, traced, numeric)

    def _run_eagerly(self, traced: list[Any], numeric: PyTree) -> Any:
        """While there is one plan, its program's own dispatch shows whether it still applies."""
        if self._usual is not None and (output := self._usual.run_as_before(traced, numeric)):
            return output[0]
        plan = self._plans[self._plan(traced, numeric).index]
        output = plan.run_as_before(traced, numeric)
        self._usual = plan if output and len(self._plans) == 1 else None
        return output[0] if output else plan.compiled.run_eagerly(plan.on_device, traced, numeric)


def _is_traced(leaf: Any, scalars: bool) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array) or (scalars and isinstance(leaf, _SCALARS))


def _split(build: Any, structure: Any, leaves: list[Any], scalars: bool) -> _Split:
    traced: list[Any] = []
    objects: list[Any] = []
    identities: list[Any] = []
    for leaf in leaves:
        if type(leaf) in _PLAIN:
            identities.append((type(leaf), leaf))
        elif _is_traced(leaf, scalars):
            traced.append(leaf)
            identities.append(None)
        else:
            objects.append(leaf)
            identities.append(_identity(leaf))
    key: Any = (build, structure, tuple(identities))
    try:
        hash(key)
    except TypeError:
        key = None
    return _Split(key, leaves, scalars, traced, objects)


def _owner(leaf: Any) -> Any:
    """The object whose death makes `leaf` unreachable, if `leaf` is known by identity alone."""
    if isinstance(leaf, types.MethodType):
        leaf = leaf.__self__
    by_identity = type(leaf).__eq__ is object.__eq__
    return leaf if by_identity and type(leaf).__weakrefoffset__ else None


def _identity(leaf: Any) -> Any:
    owner = _owner(leaf)
    if owner is not None:
        return id(owner), getattr(leaf, "__func__", None)
    # A bound method hashes by its object's identity, which hides a change in an unhashable one.
    return type(leaf), leaf, getattr(leaf, "__self__", None)


def _holder(leaf: Any) -> Callable[[], Any]:
    """Objects are held weakly, so that the cache does not keep their data alive."""
    if _owner(leaf) is None:
        return lambda: leaf
    return weakref.WeakMethod(leaf) if isinstance(leaf, types.MethodType) else weakref.ref(leaf)


def _remembered(split: _Split, call: _Call) -> _Call:
    if split.key is None:
        return call
    if split.key not in _calls:
        if len(_calls) >= _MAX_CALLS:
            _forget(next(iter(_calls)))
        for owner in map(_owner, split.objects):
            if owner is not None:
                weakref.finalize(owner, _forget, split.key).atexit = False
    _calls[split.key] = call
    return call


def _forget(key: Hashable) -> None:
    _calls.pop(key, None)
    _needs_fixed_scalars.discard(key)
