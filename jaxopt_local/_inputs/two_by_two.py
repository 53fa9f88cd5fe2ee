"""Bounds on two variables, where one table could be (min, max) pairs or (lower, upper)."""

from typing import Any, Literal

import jax

from .warning import warn

# How SciPy's function of the same name reads such a table; None if it takes no bounds.
Convention = Literal["pairs", "sides"] | None

_READINGS = {True: "two (min, max) pairs", False: "(lower, upper)"}


def means_pairs(table: Any, convention: Convention) -> bool:
    """A list of tuples is pairs and a tuple of arrays is sides, unless only SciPy's reading works.

    Any other table is read in the more plausible way, or on a tie by the `convention`.
    """
    # `written` and `scipys` are True for pairs, False for sides, and None if they do not say.
    written = None
    if isinstance(table, list) and all(isinstance(row, tuple) for row in table):
        written = True
    elif isinstance(table, tuple) and not any(isinstance(row, tuple | list) for row in table):
        written = False
    scipys = None if convention is None else convention == "pairs"
    (a, b), (c, d) = table
    if any(isinstance(end, jax.core.Tracer) for end in (a, b, c, d)):
        return _decided(scipys if written is None else written)
    if b is not None and b == c:
        return True  # The table is its own transpose.
    rank = {True: _plausibility((a, b), (c, d)), False: _plausibility((a, c), (b, d))}
    if written is None and max(rank.values()) == _CROSSED:
        return False
    if written is None:
        return rank[True] > rank[False] if rank[True] != rank[False] else _decided(scipys)
    if scipys is None or scipys == written or rank[scipys] < _OPEN:
        return written
    # Pairs that fix both variables leave nothing to fit. Two equal sides are taken as meant.
    if rank[written] == _CROSSED or (written and rank[written] == _PINNED):
        return scipys
    warn(
        f"bounds is read as {_READINGS[written]}, but SciPy would read it as {_READINGS[scipys]}. "
        "Write jo.Bounds(lower, upper) to say which you mean."
    )
    return written


# From least plausible to most: some interval is empty, all are single points, or neither.
_CROSSED, _PINNED, _OPEN = range(3)


def _plausibility(*intervals: tuple[Any, Any]) -> int:
    closed = [(low, high) for low, high in intervals if low is not None and high is not None]
    if not all(low <= high for low, high in closed):
        return _CROSSED
    return _PINNED if sum(bool(low == high) for low, high in closed) == len(intervals) else _OPEN


def _decided(pairs: bool | None) -> bool:
    if pairs is None:
        raise ValueError(
            "bounds is ambiguous for two variables: it could be two (min, max) pairs or (lower, "
            "upper). Write jo.Bounds(lower, upper)."
        )
    return pairs
