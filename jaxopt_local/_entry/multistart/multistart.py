"""`multistart`: one solver from many starts, as one batch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._inputs.bounds import Bounds, read_bounds
from ..._inputs.layout import as_arrays
from ..._jax.struct import PyTree, Struct
from ..._results.result import Result
from ..._tasks.pipeline import READERS, MethodChoice, read_call, read_key
from ..keywords import bounds_convention, refuse_unknown_to
from ..minimize import minimize
from .moves import Hops, read_hops
from .runs import Data, Plan
from .starts import SAMPLERS
from .workers import run_all

# Indices are int32, with room for the filling of a last block.
_MOST_STARTS = 2**30


def multistart(
    fun: Callable[..., Any],
    starts: PyTree,
    args: Any = (),
    *,
    solve: Callable[..., Result] = minimize,
    bounds: Any = None,
    shape: int | tuple[int, ...] | None = None,
    key: Array | None = None,
    mesh: Mesh | None = None,
    sampler: str = "uniform",
    hops: int | Hops | None = None,
    polish: bool | MethodChoice = False,
    keep: int | None = None,
    block_size: int | None = None,
    **options: Any,
) -> Result:
    """Run `solve` from many starts, and return the best run with all of them in `.runs`.

    A failed run never wins over a successful one. Derivatives are those of the best run.

    Args:
        fun: The function for `solve`.
        starts: A count, to draw that many in `bounds`; or points stacked along a first axis.
        args: Further arguments of `fun`.
        solve: The entry point to run, such as `minimize`, `maximize` or `least_squares`. For
            `curve_fit`, `args` is `(xdata, ydata)`.
        bounds: The box to stay in. If starts are drawn, it is finite and gives their shape.
        shape: The shape of drawn starts, where each side of the box is one number.
        key: A PRNG key, to draw the starts and for random methods.
        mesh: Devices to spread the starts over. The runs are the same without it.
        sampler: "uniform", or "latin-hypercube" for one start in each slice of each variable.
        hops: Turn each start into a chain of so many hops from minimum to minimum, or as a `Hops`
            says. Each run is then the best of its chain, with the counts of all of it.
        polish: Finish each run with a second method: True for the default of `solve`, or a name or
            an object. It has the default stopping rule, and the counts cover both.
        keep: Keep only this many runs in `.runs`, best first, so that memory does not grow with
            the number of starts. None keeps all, in the order of their starts.
        block_size: The most starts that a device works on at once. None is 16,384, or as many
            as leave 256 MB of results.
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
    if not callable(solve):
        raise TypeError(f"solve must be an entry point such as jo.least_squares, not {solve!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, such as jax.make_mesh((jax.device_count(),), "
            f"('starts',)), not a {type(mesh).__name__}."
        )
    refuse_unknown_to("multistart", options, solve, multistart)
    if isinstance(starts, Result):
        raise TypeError("starts is a whole Result. To go on from its runs, pass result.runs.x.")
    convention = bounds_convention(solve)
    if isinstance(starts, int | np.integer):
        like = None if shape is None else np.zeros(shape)
        count, starts, bounds = int(starts), None, read_bounds(bounds, like, convention)
        _check_drawing(count, bounds, key)
        if shape is not None:
            bounds = jax.tree.map(lambda end: jnp.broadcast_to(end, shape), bounds)
    else:
        starts = as_arrays(starts, "starts")
        count = _count_stacked(starts)
        one = jax.tree.map(lambda stack: np.broadcast_to(0, stack.shape[1:]), starts)
        bounds = read_bounds(bounds, one, convention)

    if bounds is not None:
        options["bounds"] = bounds
    # As the user writes them, these would be taken for traced arrays, or hide their functions.
    options |= {name: read(options[name]) for name, read in READERS.items() if name in options}
    traced = {name: option for name, option in options.items() if isinstance(option, Struct)}
    others = {name: option for name, option in options.items() if name not in traced}
    block_size, keep = _read_size("block_size", block_size), _read_size("keep", keep)
    hopping = read_hops(hops, key)
    plan = Plan(solve, fun, args, others, sampler, polish, count, block_size, keep, hopping)
    return run_all(plan, Data(starts, key, traced), mesh)


def _check_drawing(count: int, bounds: Bounds | None, key: Array | None) -> None:
    if not 1 <= count <= _MOST_STARTS:
        raise ValueError(f"starts must be at least 1 and at most {_MOST_STARTS:,}, not {count}.")
    if key is None:
        raise ValueError("Drawing starts needs a key: pass key=jax.random.key(0).")
    known = [end for end in jax.tree.leaves(bounds) if not isinstance(end, jax.core.Tracer)]
    if bounds is None or not all(np.all(np.isfinite(end)) for end in known):
        raise ValueError(
            "Drawing starts needs finite bounds, whose arrays give the shape of x. Pass "
            "bounds=jo.Bounds(lower, upper), or give the starts as stacked points."
        )


def _count_stacked(starts: PyTree) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(starts)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "starts must be a count (a Python int, static under jit), or one or more points "
            f"stacked along a first axis, but its shapes are {jax.tree.map(np.shape, starts)}."
        )
    return lengths.pop()[0]


def _read_size(name: str, size: Any) -> int | None:
    if size is None:
        return None
    if isinstance(size, bool) or not isinstance(size, int | np.integer) or size < 1:
        raise ValueError(f"{name} must be a positive int (static under jit) or None, not {size!r}.")
    return int(size)
