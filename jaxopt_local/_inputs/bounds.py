"""Bounds as users write them, and their flat form."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.struct import PyTree, Struct
from .._protocol.box import Box
from .layout import Layout, as_arrays
from .two_by_two import Convention, means_pairs


class Bounds(Struct):
    """A box: `lower` ≤ x ≤ `upper`. The function is never evaluated outside it.

    Each side is a scalar, None, or a pytree like `x0` or a prefix of it, in which None leaves a
    part open, as does a key that a dict leaves out. Ends may be infinite, or equal to fix a
    variable. A real bound on a complex leaf holds for both its parts.
    """

    lower: PyTree = None
    upper: PyTree = None


def read_bounds(bounds: Any, x0: PyTree, convention: Convention = None) -> Bounds | None:
    """Any accepted spelling of bounds as a `Bounds` of arrays. `x0` may be None if unknown."""
    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        lower, upper = bounds.lower, bounds.upper
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = (side[0] if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub))
    elif isinstance(bounds, list | tuple | np.ndarray | jax.Array):
        lower, upper = _read_sequence(bounds, x0, convention)
    else:
        raise TypeError(f"bounds must be jo.Bounds(lower, upper), not {type(bounds).__name__}.")
    if x0 is None:
        lower, upper = (list(side) if isinstance(side, tuple) else side for side in (lower, upper))
    return read_ends(lower, upper, "bounds", "jo.Bounds(lower, upper)", x0)


def read_ends(lower: PyTree, upper: PyTree, name: str, form: str, x0: PyTree = None) -> Bounds:
    """Two sides as arrays, with infinity for None. `name` and `form` are for errors."""
    read = Bounds(_read_side(lower, -np.inf, x0, name), _read_side(upper, np.inf, x0, name))
    _refuse_crossed(read, name, form)
    return read


def _is_end(value: Any) -> bool:
    return value is None or np.isscalar(value) or getattr(value, "shape", None) == ()


def _is_pair(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return len(value) == 2 and all(map(_is_end, value))
    return getattr(value, "shape", None) == (2,)


def _read_sequence(bounds: Any, x0: PyTree, convention: Convention) -> tuple[Any, Any]:
    count = len(bounds)
    n = count if x0 is None else sum(np.size(leaf) for leaf in jax.tree.leaves(x0))
    if count == 1 < n and _is_pair(bounds[0]):
        bounds, count = bounds[0], 2  # One pair for all.
    elif count == n and all(map(_is_pair, bounds)):
        by_variable = [pair[0] for pair in bounds], [pair[1] for pair in bounds]
        if count != 2 or means_pairs(bounds, convention):
            return by_variable if x0 is None else tuple(_like(side, x0) for side in by_variable)
    if count != 2:
        raise ValueError(
            f"bounds has {count} entries, but x0 has {n} variables. Give one (min, max) pair for "
            "each variable, or jo.Bounds(lower, upper)."
        )
    return bounds[0], bounds[1]


def _like(ends: list[Any], x0: PyTree) -> PyTree:
    """One end for each variable, in the order of the leaves, arranged like `x0`."""
    supply = iter(ends)

    def take(leaf: Any) -> Any:
        taken = [next(supply) for _ in range(np.size(leaf))]
        return np.array(taken, object).reshape(np.shape(leaf)).tolist() if taken else None

    if any(isinstance(end, jax.core.Tracer) for end in ends) and np.ndim(x0) == 1:
        return ends
    return jax.tree.map(take, x0)


def _read_side(side: PyTree, open_end: float, x0: PyTree, name: str) -> PyTree:
    if isinstance(side, tuple) and isinstance(x0, jax.Array | np.ndarray):
        side = list(side)
    closed = jax.tree.map(
        lambda end: open_end if end is None else end,
        completed(side, x0),
        is_leaf=lambda end: end is None,
    )
    return as_arrays(closed, name)


def completed(side: PyTree, x0: PyTree) -> PyTree:
    """`side` with None for each key of a dict in `x0` that it leaves out."""
    if isinstance(side, dict) and isinstance(x0, dict):
        if unknown := [key for key in side if key not in x0]:
            raise ValueError(f"bounds do not match x0, which has keys {list(x0)}, not {unknown}.")
        whole = copy.copy(x0)
        whole.update({key: completed(side.get(key), part) for key, part in x0.items()})
        return whole
    if type(side) in (list, tuple) and type(x0) is type(side) and len(side) == len(x0):
        return type(side)(map(completed, side, x0))
    return side


def like_x0(given: PyTree, x0: PyTree, missing: Any, numpy: Any = np) -> list[Any]:
    """For each leaf of `x0` an array of its shape, from a scalar or a prefix of it."""

    def spread(entry: Any, part: PyTree) -> list[Any]:
        entry, leaves = numpy.asarray(missing if entry is None else entry), jax.tree.leaves(part)
        if (
            isinstance(part, tuple | list)
            and entry.shape == (len(leaves),)
            and all(map(_is_end, part))
        ):
            return list(entry)
        return [numpy.broadcast_to(entry, np.shape(leaf)) for leaf in leaves]

    structure: Any
    entries, structure = jax.tree.flatten(completed(given, x0), lambda entry: entry is None)
    pairs = zip(entries, structure.flatten_up_to(x0), strict=True)
    return [array for entry, part in pairs for array in spread(entry, part)]


def _refuse_crossed(bounds: Bounds, name: str, form: str) -> None:
    """Traced bounds cannot be checked here; they give the status BAD_BOUNDS instead."""

    def check(lower: Any, upper: Any) -> None:
        for low in jax.tree.leaves(lower):
            for high in jax.tree.leaves(upper):
                if isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer):
                    continue
                low, high = np.real(np.asarray(low)), np.real(np.asarray(high))
                if _broadcastable(low, high) and not np.all(low <= high):
                    raise ValueError(
                        f"{name} are crossed or NaN: lower {low} is not at or below upper {high}. "
                        f"The order is {form}."
                    )

    lower: Any = jax.tree.structure(bounds.lower)
    upper: Any = jax.tree.structure(bounds.upper)
    if lower == upper:
        jax.tree.map(check, bounds.lower, bounds.upper)
    elif 1 in (lower.num_nodes, upper.num_nodes):
        check(bounds.lower, bounds.upper)


def _broadcastable(a: np.ndarray, b: np.ndarray) -> bool:
    return all(i == j or 1 in (i, j) for i, j in zip(a.shape[::-1], b.shape[::-1], strict=False))


def flat_box(bounds: Bounds | None, layout: Layout, x0: PyTree) -> Box | None:
    """The box on the flat vector, from what `read_bounds` returned."""
    if bounds is None:
        return None
    return Box(flat_side(bounds.lower, layout, x0), flat_side(bounds.upper, layout, x0))


def flat_ends(ends: Bounds, rows: Layout, name: str) -> Box:
    """The ends of a constraint whose value has the layout `rows`."""
    like = rows.unflatten(jnp.zeros(rows.size, rows.dtype))

    def flat(side: PyTree, open_end: float) -> Array:
        side = _read_side(side, open_end, like, name)
        if rows.shapes == ((),) and getattr(side, "size", 0) == 1:
            side = side.reshape(())
        return flat_side(side, rows, like)

    try:
        return Box(flat(ends.lower, -np.inf), flat(ends.upper, np.inf))
    except ValueError as error:
        raise ValueError(
            f"The ends of {name} do not match its value: they have shapes "
            f"{jax.tree.map(jnp.shape, (ends.lower, ends.upper))}, but it has "
            f"{jax.tree.map(jnp.shape, like)}. Give each end as a scalar, None, or like the value."
        ) from error


def flat_side(side: PyTree, layout: Layout, x0: PyTree) -> Array:
    def for_both_parts(end: Array, leaf: Any) -> Array:
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(end):
            return jax.lax.complex(*[end.astype(layout.dtype)] * 2)
        return end

    try:
        ends = map(for_both_parts, like_x0(side, x0, None, jnp), jax.tree.leaves(x0))
        return layout.flatten(jax.tree.unflatten(jax.tree.structure(x0), ends))
    except ValueError as error:
        raise ValueError(
            f"bounds do not match x0: a side has shapes {jax.tree.map(jnp.shape, side)}, but x0 "
            f"has {jax.tree.map(jnp.shape, x0)}. Give each side as a scalar, None, or like x0."
        ) from error
