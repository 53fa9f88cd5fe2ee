"""The distinct solutions among many runs."""

import operator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._jax.struct import PyTree
from .ranking import merit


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


def distinct_solutions(runs: Any, tol: float | None) -> list[Minimum]:
    if isinstance(runs.status, jax.core.Tracer):
        raise TypeError("minima() needs concrete values: call it outside jit, vmap and grad.")
    if runs.status.ndim != 1:
        raise ValueError(
            "minima() needs one axis of runs, as multistart gives. Pick one result out of a "
            "batch with jax.tree.map(lambda a: a[i], result)."
        )
    x, fun = jax.device_get((runs.x, runs.fun))
    leaves = jax.tree.leaves(x)
    points = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
    order = np.argsort(np.asarray(merit(runs)), kind="stable")
    remaining = order[np.asarray(runs.success)[order]]
    if not remaining.size:
        return []
    if tol is None:
        tol = max(1e-4, *(float(np.finfo(leaf.dtype).eps) ** 0.3 for leaf in leaves))
    # A variable that is zero in every solution holds only rounding errors, so needs a floor.
    spread = np.median(np.abs(points[remaining]), axis=0)
    floor = np.where(spread > tol, np.minimum(spread, 1), 1)

    found = []
    while remaining.size:
        leader = remaining[0]
        reach = tol * np.maximum(np.abs(points[leader]), floor)
        same = np.all(np.abs(points[remaining] - points[leader]) <= reach, axis=1)
        where, value = jax.tree.map(operator.itemgetter(leader), (x, fun))
        found.append(Minimum(where, value, int(same.sum()), np.sort(remaining[same])))
        remaining = remaining[~same]
    return found
