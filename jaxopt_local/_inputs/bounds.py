"""Bounds as users write them, and their flat form."""

import copy
import itertools
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.struct import PyTree, Struct
from .._protocol.box import Box
from .layout import Layout, as_arrays
from .warning import warn

# How SciPy's function of the same name reads a table of two by two; None if it takes no bounds.
Convention = Literal["pairs", "sides"] | None
_READINGS = {"pairs": "two (min, max) pairs", "sides": "(lower, upper)"}
# From least plausible to most: some interval is empty, all are single points, or neither.
_CROSSED, _PINNED, _OPEN = range(3)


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
        lower, upper = scipy_sides(bounds)
    elif isinstance(bounds, list | tuple | np.ndarray | jax.Array):
        lower, upper = _read_sequence(bounds, x0, convention)
    else:
        raise TypeError(f"bounds must be jo.Bounds(lower, upper), not {type(bounds).__name__}.")
    if x0 is None:
        lower, upper = (list(side) if isinstance(side, tuple) else side for side in (lower, upper))
    return read_ends(lower, upper, "bounds", "jo.Bounds(lower, upper)", x0)


def scipy_sides(given: Any) -> list[Any]:
    """Those of its bounds or constraints, which keep one number as an array of one."""
    return [side[0] if np.shape(side) == (1,) else side for side in (given.lb, given.ub)]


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
        reading = _two_by_two(bounds, convention) if count == 2 else "pairs"
        if reading is None:
            raise ValueError(
                "bounds is ambiguous for two variables: it could be two (min, max) pairs or "
                "(lower, upper). Write jo.Bounds(lower, upper)."
            )
        if reading == "pairs":
            return by_variable if x0 is None else tuple(_like(side, x0) for side in by_variable)
    if count != 2:
        raise ValueError(
            f"bounds has {count} entries, but x0 has {n} variables. Give one (min, max) pair for "
            "each variable, or jo.Bounds(lower, upper)."
        )
    return bounds[0], bounds[1]


def _two_by_two(table: Any, scipys: Convention) -> Convention:
    """A list of tuples is pairs and a tuple of arrays is sides, unless only SciPy's reading works.

    Any other table is read in the more plausible way, or on a tie as SciPy would.
    """
    written: Convention = None
    if isinstance(table, list) and all(isinstance(row, tuple) for row in table):
        written = "pairs"
    elif isinstance(table, tuple) and not any(isinstance(row, tuple | list) for row in table):
        written = "sides"
    (a, b), (c, d) = table
    if any(isinstance(end, jax.core.Tracer) for end in (a, b, c, d)):
        return written or scipys
    if b is not None and b == c:
        return "pairs"  # The table is its own transpose.
    rank = {"pairs": _plausibility((a, b), (c, d)), "sides": _plausibility((a, c), (b, d))}
    if written is None:
        if rank["pairs"] == rank["sides"] != _CROSSED:
            return scipys
        return "pairs" if rank["pairs"] > rank["sides"] else "sides"
    if scipys is None or scipys == written or rank[scipys] < _OPEN:
        return written
    # Pairs that fix both variables leave nothing to fit. Two equal sides are taken as meant.
    if rank[written] == _CROSSED or (written == "pairs" and rank[written] == _PINNED):
        return scipys
    warn(
        f"bounds is read as {_READINGS[written]}, but SciPy would read it as {_READINGS[scipys]}. "
        "Write jo.Bounds(lower, upper) to say which you mean."
    )
    return written


def _plausibility(*intervals: tuple[Any, Any]) -> int:
    closed = [(low, high) for low, high in intervals if low is not None and high is not None]
    if not all(low <= high for low, high in closed):
        return _CROSSED
    return _PINNED if sum(bool(low == high) for low, high in closed) == len(intervals) else _OPEN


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
    ends, structure = jax.tree.flatten(completed(side, x0), lambda end: end is None)
    closed = jax.tree.unflatten(structure, [open_end if end is None else end for end in ends])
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
        are_numbers = isinstance(part, tuple | list) and all(map(_is_end, part))
        if are_numbers and entry.shape == (len(leaves),):
            return list(entry)
        return [numpy.broadcast_to(entry, np.shape(leaf)) for leaf in leaves]

    structure: Any
    entries, structure = jax.tree.flatten(completed(given, x0), lambda entry: entry is None)
    pairs = zip(entries, structure.flatten_up_to(x0), strict=True)
    return [array for entry, part in pairs for array in spread(entry, part)]


def _refuse_crossed(bounds: Bounds, name: str, form: str) -> None:
    """Traced bounds cannot be checked here; they give the status BAD_BOUNDS instead."""
    lower: Any = jax.tree.structure(bounds.lower)
    upper: Any = jax.tree.structure(bounds.upper)
    if lower != upper and 1 not in (lower.num_nodes, upper.num_nodes):
        return
    sides = jax.tree.leaves(bounds.lower), jax.tree.leaves(bounds.upper)
    for low, high in zip(*sides, strict=True) if lower == upper else itertools.product(*sides):
        if isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer):
            continue
        low, high = np.asarray(low).real, np.asarray(high).real
        axes = zip(low.shape[::-1], high.shape[::-1], strict=False)
        if all(i == j or 1 in (i, j) for i, j in axes) and not np.all(low <= high):
            raise ValueError(
                f"{name} are crossed or NaN: lower {low} is not at or below upper {high}. "
                f"The order is {form}."
            )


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
