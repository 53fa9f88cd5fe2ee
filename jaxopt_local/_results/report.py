"""A result in plain words."""

from typing import Any

import jax
import numpy as np

from .._protocol.status import Status
from .minima import distinct_solutions
from .summary import Text

_MOST_NAMES = 8
_AT_END = (
    "the bracket's end. The function may fall further beyond it: widen the bracket, or give x0 "
    "alone to search outwards."
)


def message(result: Any) -> str:
    if not _is_concrete(result):
        return "The outcome is not known while tracing. Use result.status here."
    status = np.asarray(result.status)
    at_end = np.asarray(result.success) & np.asarray(getattr(result, "at_end", False))
    if status.ndim == 0:
        return f"Converged to {_AT_END}" if at_end else Status(int(status)).message
    codes, counts = np.unique(status, return_counts=True)
    lines = [
        f"{count} of {status.size} {Status(code).name}. {Status(code).message}"
        for code, count in zip(codes.tolist(), counts.tolist(), strict=True)
    ]
    if at_end.any():
        lines.append(f"{at_end.sum()} lie on {_AT_END}")
    return "\n".join(lines)


def describe(result: Any) -> str:
    if not _is_concrete(result):
        fields = (f"{name}={value!r}" for name, value in vars(result).items() if value is not None)
        return f"{type(result).__name__}({', '.join(fields)})"
    status, success = np.asarray(result.status), np.asarray(result.success)
    if status.ndim == 0:
        headline = f"{'Success' if success else 'Failure'} ({Status(int(status)).name})"
    else:
        headline = f"{success.sum()} of {success.size} solves succeeded"
    rows = {"message": message(result), "x": _values(result.x), "fun": _values(result.fun)}
    if result.cost is not None:
        rows["cost"] = _values(result.cost)
    if hasattr(result, "violation"):
        rows["violation"] = _values(result.violation)
        for name in ("active", "violated") if status.ndim == 0 else ():
            rows[name] = _constraints(getattr(result, name))
    for name in ("nit", "nfev", "njev"):
        rows[name] = _counts(np.asarray(getattr(result, name)))
    if result.runs is not None:
        solved = np.asarray(result.runs.success)
        rows["runs"] = f"{solved.sum()} of {solved.size}{' kept' * result._drops_runs} succeeded"
        if solved.ndim == 1 and solved.any():
            by = "x" if result.goal == "root" else "value"
            count = next(distinct_solutions(result.runs, None, by)).count
            rows["runs"] += f", and {count} found the best"
        rows["runs"] += "; see .runs and .minima()"
    lines = (f"{name:>9}: " + text.replace("\n", "\n" + " " * 11) for name, text in rows.items())
    return "\n".join([headline, *lines])


def _is_concrete(result: Any) -> bool:
    """False while tracing, and for a result that `jax.tree.map` has filled with other things."""
    status = result.status
    return (
        isinstance(status, jax.Array | np.ndarray | np.integer)
        and not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result))
        and status.dtype == np.int32
    )


def _values(tree: Any) -> str:
    def show(leaf: Any) -> str:
        return Text(np.array2string(np.asarray(leaf), precision=7, threshold=12, edgeitems=2))

    return repr(jax.tree.map(show, tree))


def _constraints(flags: list[Any]) -> str:
    """The flagged constraints, by their place in the list and within its value."""
    names = [
        f"constraints{jax.tree_util.keystr(path)}{index.tolist() or ''}"
        for path, leaf in jax.tree.leaves_with_path(flags)
        for index in np.argwhere(leaf)[: _MOST_NAMES + 1]
    ]
    count = sum(np.count_nonzero(leaf) for leaf in jax.tree.leaves(flags))
    more = f" and {count - _MOST_NAMES:,} more" if count > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more or "none"


def _counts(counts: np.ndarray) -> str:
    if counts.ndim == 0 or counts.size == 0:
        return str(counts)
    return f"median {np.median(counts):g}, from {counts.min()} to {counts.max()}"
