"""The leaves of a call's arguments: those that are traced, and a key made of the others."""

import types
import weakref
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._jax.struct import PyTree

SCALARS = (float, complex, np.number)
_PLAIN = frozenset({int, bool, str})


class Split(NamedTuple):
    """A pytree that mixes arrays with objects.

    Attributes:
        key: Equal for trees with the same static leaves. None if one cannot be hashed.
        statics: All leaves, with None for each that is traced.
        objects: The static leaves that may change.
    """

    key: Hashable
    structure: Any
    statics: list[Any]
    traced: list[Any]
    objects: list[Any]


def split(tree: PyTree, scalars: bool) -> Split:
    """Arrays are traced, and with `scalars` floats too."""
    leaves, structure = jax.tree.flatten(tree)
    statics = [None if _is_traced(leaf, scalars) else leaf for leaf in leaves]
    traced = [leaf for leaf, static in zip(leaves, statics, strict=True) if static is None]
    objects = [leaf for leaf in statics if leaf is not None and type(leaf) not in _PLAIN]
    key: Any = (structure, tuple(map(_identity, statics)))
    try:
        hash(key)
    except TypeError:
        key = None
    return Split(key, structure, statics, traced, objects)


def joined(structure: Any, statics: list[Any], traced: Iterable[Any]) -> PyTree:
    supply = iter(traced)
    return structure.unflatten([next(supply) if leaf is None else leaf for leaf in statics])


def owner(leaf: Any) -> Any:
    """The object whose death makes `leaf` unreachable, if `leaf` is known by identity alone."""
    if isinstance(leaf, types.MethodType):
        leaf = leaf.__self__
    by_identity = type(leaf).__eq__ is object.__eq__
    return leaf if by_identity and type(leaf).__weakrefoffset__ else None


def holder(leaf: Any) -> Callable[[], Any]:
    """Objects are held weakly, so that a cache does not keep their data alive."""
    if owner(leaf) is None:
        return lambda: leaf
    return weakref.WeakMethod(leaf) if isinstance(leaf, types.MethodType) else weakref.ref(leaf)


def _is_traced(leaf: Any, scalars: bool) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array) or (scalars and isinstance(leaf, SCALARS))


def _identity(leaf: Any) -> Any:
    if (found := owner(leaf)) is not None:
        return id(found), getattr(leaf, "__func__", None)
    # A bound method hashes by its object's identity, which hides a change in an unhashable one.
    return type(leaf), leaf, getattr(leaf, "__self__", None)
