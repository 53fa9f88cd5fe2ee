"""The best of many runs, and the distinct solutions among them."""

import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax.struct import PyTree


class Minimum(NamedTuple):
    """One distinct solution.

    Attributes:
        x: Where it is, from the best run that found it.
        fun: The function's value there.
        count: How many runs found it.
        indices: Which runs those were.
    """

    x: PyTree
    fun: PyTree
    count: int  # type: ignore[assignment]
    indices: np.ndarray


def merit(runs: Any) -> Array:
    """For each run, the number that it tried to make small; +inf for NaN."""
    if runs.goal == "least squares":
        value = runs.cost
    elif runs.goal == "root":
        residuals = [leaf.reshape(*runs.status.shape, -1) for leaf in jax.tree.leaves(runs.fun)]
        sizes = [jnp.max(jnp.abs(leaf), axis=-1, initial=0) for leaf in residuals]
        value = jnp.max(jnp.stack([size.astype(sizes[0].dtype) for size in sizes]), axis=0)
    else:
        value = -runs.fun if runs.goal == "maximum" else runs.fun
    return jnp.where(jnp.isfinite(value), value, jnp.inf)


def infeasibility(runs: Any) -> Array:
    """For each run, its largest violation; zero if it meets its constraints, or has none."""
    flags = jax.tree.leaves(getattr(runs, "violated", None))
    if not flags:
        return jnp.zeros(runs.status.shape)
    violated = jnp.concatenate([flag.reshape(*runs.status.shape, -1) for flag in flags], axis=-1)
    return jnp.where(violated.any(axis=-1), jnp.nan_to_num(runs.violation, nan=jnp.inf), 0)


def best_index(runs: Any) -> Array:
    """The best successful run; if none succeeded, the best of the least violating."""
    violation = infeasibility(runs)
    eligible = jnp.where(jnp.any(runs.success), runs.success, violation == jnp.min(violation))
    return jnp.argmin(jnp.where(eligible, merit(runs), jnp.inf))


def best_first(runs: Any, genuine: Array) -> Array:
    """The runs' order: successes, failures, then those that only fill a block. Ties keep theirs."""
    keys = (merit(runs), infeasibility(runs), ~runs.success, ~genuine)
    return jnp.lexsort(jax.lax.stop_gradient(keys))


def distinct_solutions(runs: Any, tol: float | None, by: str) -> Iterator[Minimum]:
    """Group the successful runs, best first: each group is those near the best that remains."""
    _refuse_misuse(runs, by)
    x, fun, values = jax.device_get((runs.x, runs.fun, merit(runs)))
    leaves = jax.tree.leaves(x)
    points = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
    order = np.argsort(values, kind="stable")
    remaining = order[np.asarray(runs.success)[order]]
    if not remaining.size:
        return
    eps = max(float(np.finfo(leaf.dtype).eps) for leaf in (*leaves, values))
    x_tol = tol if tol is not None and by == "x" else max(1e-4, eps**0.3)
    # A variable that is zero in every solution holds only rounding errors, so needs a floor.
    typical = np.median(np.abs(points[remaining]), axis=0)
    floor = np.where(typical > x_tol, np.minimum(typical, 1), 1)

    while remaining.size:
        best = remaining[0]
        allowed = x_tol * np.maximum(np.abs(points[best]), floor)
        same = np.all(np.abs(points[remaining] - points[best]) <= allowed, axis=1)
        if by == "value":
            same = _same_value(values[remaining], same, tol, eps)
        where, value = jax.tree.map(operator.itemgetter(best), (x, fun))
        yield Minimum(where, value, int(same.sum()), np.sort(remaining[same]))
        remaining = remaining[~same]


def _same_value(values: np.ndarray, same_x: np.ndarray, tol: float | None, eps: float) -> Any:
    """Which sorted `values` equal the first, within `tol` and ten times the range at its x."""
    first, rounding = values[0], 100 * eps
    relative = max(1e-8, rounding) if tol is None else tol
    allowed = relative * abs(first) + 10 * np.ptp(values[same_x])
    # Values at a minimum of zero differ by orders of magnitude, unlike those of a function that is
    # merely small. Then all that are within rounding of the first count as equal.
    tiny = np.abs(values[np.abs(values) <= rounding])
    if abs(first) <= rounding and 10 * abs(first) <= tiny.max():
        allowed = max(allowed, rounding)
    return values - first <= allowed


def _refuse_misuse(runs: Any, by: str) -> None:
    if by not in ("x", "value"):
        raise ValueError(f"by must be 'x' or 'value', not {by!r}.")
    if by == "value" and runs.goal == "root":
        raise ValueError("Every root has the value zero, so tell roots apart with by='x'.")
    if isinstance(runs.status, jax.core.Tracer):
        raise TypeError("minima() needs concrete values: call it outside jit, vmap and grad.")
    if runs.status.ndim != 1:
        raise ValueError(
            "minima() needs one axis of runs, as multistart gives. Pick one result out of a "
            "batch with jax.tree.map(lambda a: a[i], result)."
        )
