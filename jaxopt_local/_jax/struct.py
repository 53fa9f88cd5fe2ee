"""Frozen dataclasses that are pytrees."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

PyTree = Any

_STATIC_TYPES = (int, int | None, bool, bool | None, "int", "int | None", "bool", "bool | None")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that shapes the compiled program, so is not a pytree leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Struct:
    """Every subclass is a frozen dataclass and a pytree.

    A field is static if it is declared `static()`, is annotated `int` or `bool`, or holds a
    string or a function. All other fields are children of the pytree.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, repr=cls.__repr__ is Struct.__repr__ or _plain(cls))(cls)
        _register(cls)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with the given fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def _plain(cls: type) -> bool:
    """Whether the inherited repr is one that `dataclass` generated."""
    return hasattr(cls.__repr__, "__wrapped__")


def _register(cls: Any) -> None:
    fields = dataclasses.fields(cls)
    names = [field.name for field in fields]
    declared = {
        field.name
        for field in fields
        if field.metadata.get("static") or field.type in _STATIC_TYPES
    }

    def flatten(node: Any) -> tuple[list[Any], Any]:
        children, dynamic, fixed = [], [], []
        for name in names:
            value = getattr(node, name)
            if name in declared or _is_static_value(value):
                fixed.append((name, value))
            else:
                dynamic.append(name)
                children.append(value)
        return children, (tuple(dynamic), tuple(fixed))

    def flatten_with_keys(node: Any) -> tuple[list[Any], Any]:
        children, layout = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, layout[0]), children, strict=True)), layout

    def unflatten(layout: Any, children: Iterable[Any]) -> Any:
        # Skips __init__: JAX fills pytrees with placeholders that no check would accept.
        node = object.__new__(cls)
        node.__dict__.update(zip(layout[0], children, strict=True))
        node.__dict__.update(layout[1])
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def _is_static_value(value: Any) -> bool:
    # A callable pytree, such as an Equinox model, is data.
    return isinstance(value, str) or (callable(value) and jax.tree_util.all_leaves([value]))


def is_inexact(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, np.inexact)


def partition(tree: PyTree, chosen: list[bool]) -> tuple[list[Any], Callable[[Any], PyTree]]:
    """The `chosen` leaves, and a function that makes the tree with others in their places."""
    leaves, structure = jax.tree.flatten(tree)

    def rebuilt(others: Any) -> PyTree:
        supply, pairs = iter(others), zip(leaves, chosen, strict=True)
        return jax.tree.unflatten(structure, [next(supply) if c else leaf for leaf, c in pairs])

    return list(itertools.compress(leaves, chosen)), rebuilt


def moving_leaves(leaves: list[Any], tangents: list[Any]) -> tuple[list[Any], list[Any], Any]:
    """For a `custom_jvp` rule: the leaves that have a tangent, their tangents, and a function that
    makes the list with others in their places.
    """
    moves = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
    moving, rebuilt = partition(leaves, moves)
    return moving, list(itertools.compress(tangents, moves)), rebuilt


def zeros(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def require(owner: Struct, name: str, holds: Callable[[Any], Any], wanted: str) -> None:
    """Raise if the option `name` is known now, is not None, and fails `holds`."""
    value = getattr(owner, name)
    if value is None or isinstance(value, jax.core.Tracer):
        return
    try:
        valid = bool(np.all(holds(value if isinstance(value, str) else np.asarray(value))))
    except TypeError:
        valid = False
    if not valid:
        raise ValueError(f"{type(owner).__name__}: {name} must be {wanted}, not {value!r}.")
