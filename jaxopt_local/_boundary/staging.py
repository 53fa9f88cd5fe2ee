"""Compile once: `jax.jit` for calls that mix arrays with functions, strings and other objects."""

import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from .._parts import control
from .._parts.struct import PyTree

T = TypeVar("T")

_MAX_PROGRAMS = 1024
_SCALARS = (float, complex, np.number)
_PLAIN = frozenset({int, bool, str})
_programs: dict[Hashable, Callable[..., Any]] = {}
_needs_fixed_scalars: set[Hashable] = set()


class ConcreteValueError(TypeError):
    """The user's function needed the value of something that is traced."""


def staged(build: Callable[..., T], mixed: PyTree, *numeric: PyTree) -> T:
    """Call `build(*mixed, *numeric)` through a cached `jax.jit`.

    Every leaf of `numeric` is traced. In `mixed`, arrays and floats are traced and other leaves
    are static; floats are static too if the function turns out to need their values.
    """
    leaves, structure = jax.tree.flatten(mixed)
    key, traced = _split(build, structure, leaves, scalars=True)
    if not _needs_fixed_scalars or key not in _needs_fixed_scalars:
        try:
            return _program(key, build, structure, leaves, True)(traced, *numeric)
        except ConcreteValueError:
            if not any(isinstance(leaf, _SCALARS) for leaf in traced):
                raise
            if key in _programs:
                _needs_fixed_scalars.add(key)
    key, traced = _split(build, structure, leaves, scalars=False)
    return _program(key, build, structure, leaves, False)(traced, *numeric)


def _is_traced(leaf: Any, scalars: bool) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array) or (scalars and isinstance(leaf, _SCALARS))


def _split(build: Any, structure: Any, leaves: list[Any], scalars: bool) -> tuple[Any, list[Any]]:
    """The cache key (None if a static leaf cannot be hashed) and the leaves to trace."""
    traced: list[Any] = []
    identities: list[Any] = []
    for leaf in leaves:
        if type(leaf) in _PLAIN:
            identities.append((type(leaf), leaf))
        elif _is_traced(leaf, scalars):
            traced.append(leaf)
            identities.append(None)
        else:
            identities.append(_identity(leaf))
    key = (build, structure, tuple(identities))
    try:
        hash(key)
    except TypeError:
        return None, traced
    return key, traced


def _owner(leaf: Any) -> Any:
    """The object whose death makes `leaf` unreachable, if `leaf` is known by identity alone."""
    if isinstance(leaf, types.MethodType):
        leaf = leaf.__self__
    elif not callable(leaf):
        return None
    by_identity = type(leaf).__eq__ is object.__eq__
    return leaf if by_identity and type(leaf).__weakrefoffset__ else None


def _identity(leaf: Any) -> Any:
    owner = _owner(leaf)
    if owner is not None:
        return id(owner), getattr(leaf, "__func__", None)
    # A bound method hashes by its object's identity, which hides a change in an unhashable one.
    return type(leaf), leaf, getattr(leaf, "__self__", None)


def _holder(leaf: Any) -> Callable[[], Any]:
    """Functions are held weakly, so that the cache does not keep their closures alive."""
    if _owner(leaf) is None:
        return lambda: leaf
    return weakref.WeakMethod(leaf) if isinstance(leaf, types.MethodType) else weakref.ref(leaf)


def _program(
    key: Any, build: Callable[..., T], structure: Any, leaves: list[Any], scalars: bool
) -> Callable[..., T]:
    if (program := _programs.get(key)) is not None:
        return program
    holders = [None if _is_traced(leaf, scalars) else _holder(leaf) for leaf in leaves]

    def call(traced: list[Any], *numeric: PyTree) -> T:
        traced, numeric = control.vary_alike((traced, numeric))
        supply = iter(traced)
        mixed = structure.unflatten([next(supply) if get is None else get() for get in holders])
        return build(*mixed, *numeric)

    call.__name__ = build.__name__.lstrip("_")
    program = jax.jit(call)
    if key is not None:
        if len(_programs) >= _MAX_PROGRAMS:
            _forget(next(iter(_programs)))
        _programs[key] = program
        for owner in map(_owner, leaves):
            if owner is not None:
                weakref.finalize(owner, _forget, key).atexit = False
    return program


def _forget(key: Hashable) -> None:
    _programs.pop(key, None)
    _needs_fixed_scalars.discard(key)
