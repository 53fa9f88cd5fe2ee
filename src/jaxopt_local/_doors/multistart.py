"""`multistart`: one solver from many starts, as one batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._boundary.bounds import Bounds, read_bounds
from .._boundary.layout import as_arrays
from .._boundary.staging import staged
from .._parts.struct import PyTree, Struct
from .minimize import minimize
from .pipeline import read_call, read_key
from .ranking import best_index
from .result import Result
from .starts import SAMPLERS, draw_starts


def multistart(
    fun: Callable[..., Any],
    starts: PyTree,
    args: Any = (),
    *,
    solve: Callable[..., Result] = minimize,
    bounds: Any = None,
    key: Array | None = None,
    sampler: str = "uniform",
    **options: Any,
) -> Result:
    """Run `solve` from many starts, and return the best run with all of them in `.runs`.

    A failed run never wins over a successful one. Derivatives are those of the best run.

    Args:
        fun: The function for `solve`.
        starts: A count, to draw that many in `bounds`; or points stacked along a first axis.
        args: Further arguments of `fun`.
        solve: The front door to run, such as `minimize`, `maximize` or `least_squares`.
        bounds: The box to stay in. If starts are drawn, it is finite and gives their shape.
        key: A PRNG key, to draw the starts and for random methods.
        sampler: "uniform", or "latin-hypercube" for one start in each slice of each variable.
        **options: Passed on to `solve`.

    Example:
        >>> box = jo.Bounds(-5 * jnp.ones(2), 5 * jnp.ones(2))
        >>> result = jo.multistart(jo.problems.himmelblau, 64, bounds=box, key=jax.random.key(0))
        >>> len([minimum for minimum in result.minima() if minimum.fun < 1e-6])
        4
    """
    args, key = read_call(fun, args), read_key(key)
    if sampler not in SAMPLERS:
        raise ValueError(f"sampler must be one of {SAMPLERS}, not {sampler!r}.")
    count = None
    if isinstance(starts, int | np.integer):
        count, starts, bounds = int(starts), None, read_bounds(bounds, None)
        _check_drawing(count, bounds, key)
    else:
        starts = as_arrays(starts, "starts")
        _check_stacked(starts)
        bounds = read_bounds(
            bounds, jax.tree.map(lambda a: np.broadcast_to(0, a.shape[1:]), starts)
        )
    traced = {name: option for name, option in options.items() if isinstance(option, Struct)}
    others = {name: option for name, option in options.items() if name not in traced}
    return staged(
        _multistart, (solve, fun, args, count, sampler, others), starts, bounds, key, traced
    )


def _check_drawing(count: int, bounds: Bounds | None, key: Array | None) -> None:
    if count < 1:
        raise ValueError(f"starts must be at least 1, not {count}.")
    if key is None:
        raise ValueError("Drawing starts needs a key: pass key=jax.random.key(0).")
    known = [end for end in jax.tree.leaves(bounds) if not isinstance(end, jax.core.Tracer)]
    if bounds is None or not all(np.all(np.isfinite(end)) for end in known):
        raise ValueError(
            "Drawing starts needs finite bounds, whose arrays give the shape of x. Pass "
            "bounds=jo.Bounds(lower, upper), or give the starts as stacked points."
        )


def _check_stacked(starts: PyTree) -> None:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(starts)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "starts must be a count (a Python int, static under jit), or one or more points "
            f"stacked along a first axis, but its shapes are {jax.tree.map(np.shape, starts)}."
        )


def _multistart(
    solve: Callable[..., Result],
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    count: int | None,
    sampler: str,
    options: dict[str, Any],
    starts: PyTree,
    bounds: Bounds | None,
    key: Array | None,
    traced_options: dict[str, Any],
) -> Result:
    options = options | traced_options | ({} if bounds is None else {"bounds": bounds})
    if key is not None:
        starts_key, runs_key = jax.random.split(key)
    if count is not None:
        assert bounds is not None
        starts = draw_starts(starts_key, count, bounds, sampler)

    def run(index: Array, x0: PyTree) -> Result:
        own = {} if key is None else {"key": jax.random.fold_in(runs_key, index)}
        return solve(fun, x0, args, **options, **own)

    runs = jax.vmap(run)(jnp.arange(len(jax.tree.leaves(starts)[0])), starts)
    best = best_index(runs)
    return jax.tree.map(lambda field: field[best], runs).replace(runs=runs)
