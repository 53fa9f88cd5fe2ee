"""Bounds on two variables, where one table could be (min, max) pairs or (lower, upper)."""

from typing import Any, Literal

import jax

from .warning import warn

# How SciPy's function of the same name reads such a table; None if it takes no bounds.
Convention = Literal["pairs", "sides"] | None

_READINGS = {True: "two (min, max) pairs", False: "(lower, upper)"}


def means_pairs(table: Any, convention: Convention) -> bool:
    """A list of tuples is pairs and a tuple of arrays is sides, unless that gives nonsense.

    Any other table is read in the one way that makes sense, or else by the `convention`.
    """
    spelt = None
    if isinstance(table, list) and all(isinstance(row, tuple) for row in table):
        spelt = True
    elif isinstance(table, tuple) and not any(isinstance(row, tuple | list) for row in table):
        spelt = False
    usual = None if convention is None else convention == "pairs"
    (a, b), (c, d) = table
    if any(isinstance(end, jax.core.Tracer) for end in (a, b, c, d)):
        return _decided(usual if spelt is None else spelt)
    if b is not None and b == c:
        return True  # The table is its own transpose.
    sense = {True: _sense((a, b), (c, d)), False: _sense((a, c), (b, d))}
    if spelt is None and max(sense.values()) == _CROSSED:
        return False
    if spelt is None:
        return sense[True] > sense[False] if sense[True] != sense[False] else _decided(usual)
    if usual is None or usual == spelt or sense[usual] < _OPEN:
        return spelt
    # To pin both variables is nonsense in a fit, but a tuple of equal sides has always done so.
    if sense[spelt] == _CROSSED or (spelt and sense[spelt] == _PINNED):
        return usual
    warn(
        f"bounds is read as {_READINGS[spelt]}, but SciPy would read it as {_READINGS[usual]}. "
        "Write jo.Bounds(lower, upper) to say which you mean."
    )
    return spelt


_CROSSED, _PINNED, _OPEN = range(3)


def _sense(*intervals: tuple[Any, Any]) -> int:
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
