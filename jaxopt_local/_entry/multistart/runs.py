"""The runs of a multi-start: any range of them, in bounded memory, and the best of them."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from ..._engine.stop import Stop
from ..._inputs.bounds import flat_box
from ..._inputs.layout import Layout
from ..._jax import control
from ..._jax.memory import byte_count
from ..._jax.struct import PyTree, is_inexact
from ..._protocol.status import Status
from ..._results.minima import best_first, best_index
from ..._results.result import Result
from ..._staging.tracing import call
from ..curve_fit import curve_fit, parameter_names
from ..keywords import is_entry_point
from .hopping import hopped
from .moves import Options, flat_walk
from .starts import draw_start

# Runs are made in blocks of at most so many, and so many bytes of results, to bound the memory.
_BLOCK_SIZE, _BLOCK_BYTES = 16_384, 2**28
# These options are for the search, and are not passed to the polish.
_SEARCH_OPTIONS = ("method", "stop", "history")


class Plan(NamedTuple):
    """The arguments of `multistart` that may shape the compiled program."""

    solve: Callable[..., Result]
    fun: Callable[..., Any]
    args: tuple[Any, ...]
    options: dict[str, Any]
    sampler: str
    polish: Any
    n_starts: int
    block_size: int | None
    keep: int | None
    hops: Options | None


class Data(NamedTuple):
    """The arguments of `multistart` that are always traced."""

    starts: PyTree  # None if they are drawn.
    key: Array | None
    options: dict[str, Any]


class Batch(NamedTuple):
    """Stacked runs. Those that are not `genuine` only fill a block, and come last."""

    runs: Result
    genuine: Array


def run_one(plan: Plan, data: Data, index: Array) -> Result:
    """One run. Its start and its key depend on the key and on `index` alone."""
    options = plan.options | data.options
    if data.key is not None:
        starts_key, runs_key = jax.random.split(data.key)
        options["key"] = jax.random.fold_in(runs_key, index)
    if data.starts is None:
        x0 = draw_start(starts_key, index, plan.n_starts, options["bounds"], plan.sampler)
    else:
        x0 = jax.tree.map(lambda stack: replicated(stack)[index], data.starts)
    run = _solve_from(plan, x0, options) if plan.hops is None else _chain(plan, data, x0, options)
    if plan.polish is not False:
        options = {name: value for name, value in options.items() if name not in _SEARCH_OPTIONS}
        options["method"] = None if plan.polish is True else plan.polish
        run = _polished(run, _solve_from(plan, lax.stop_gradient(run.x), options))
    return run.replace(extras=(run.extras or {}) | {"x0": x0})


def run_range(plan: Plan, length: int, data: Data, first: Array) -> Batch:
    """The runs from `first` on, a block at a time; with `keep`, only the best of them."""
    blocks = -(-length // (plan.block_size or _default_block_size(plan, data)))
    width = -(-length // blocks)

    @jax.jit
    def run_block(number: Any) -> Batch:
        place = width * number + jnp.arange(width, dtype=jnp.int32)
        index = jnp.minimum(first + place, plan.n_starts - 1)
        runs = jax.vmap(lambda index: run_one(plan, data, index))(index)
        return Batch(runs, (place < length) & (first + place < plan.n_starts))

    if blocks == 1:
        return _kept([run_block(0)], plan.keep)
    if plan.keep is None:
        stacked = lax.map(run_block, jnp.arange(blocks, dtype=jnp.int32))
        return jax.tree.map(lambda a: a.reshape(blocks * width, *a.shape[2:])[:length], stacked)
    kept, shapes = min(plan.keep, length), jax.eval_shape(run_block, 0)
    blank = jax.tree.map(lambda leaf: jnp.zeros((kept, *leaf.shape[1:]), leaf.dtype), shapes)
    return control.fori_loop(
        blocks, lambda number, best: _kept([best, run_block(number)], kept), blank, unroll=False
    )


def _default_block_size(plan: Plan, data: Data) -> int:
    """A result may be large: that of BFGS holds an n by n matrix."""
    run = jax.eval_shape(lambda index: run_one(plan, data, index), jnp.int32(0))
    return min(max(_BLOCK_BYTES // byte_count(run), 1), _BLOCK_SIZE)


def winner(batches: Sequence[Batch], n_starts: int, keep: int | None) -> Result:
    """The best run of consecutive ranges, with the others in `.runs`."""
    runs = jax.tree.map(lambda field: field[:n_starts], _kept(batches, keep).runs)
    best = best_index(runs)
    dropped = keep is not None and keep < n_starts
    return jax.tree.map(lambda field: field[best], runs).replace(runs=runs, _drops_runs=dropped)


def replicated(leaf: Any) -> Any:
    """`leaf`, whole on every device if its type says that it is sharded."""
    if not isinstance(leaf, jax.Array) or not any(jax.typeof(leaf).sharding.spec):
        return leaf
    whole = NamedSharding(jax.typeof(leaf).sharding.mesh, PartitionSpec())
    return jax.sharding.reshard(leaf, whole)


def _kept(batches: Sequence[Batch], keep: int | None) -> Batch:
    joined = jax.tree.map(lambda *fields: jnp.concatenate(fields), *batches)
    if keep is None:
        return joined
    order = best_first(*joined)[:keep]
    return jax.tree.map(lambda field: field[order], joined)


def _chain(plan: Plan, data: Data, x0: PyTree, options: dict[str, Any]) -> Result:
    assert plan.hops is not None
    layout, key, stop = Layout.of(x0, "starts"), options["key"], options.get("stop") or Stop()
    if options.get("fixed") is not None:
        names = parameter_names(plan.fun, x0) if plan.solve is curve_fit else None
        layout = options["fixed"].applied(layout, x0, names)
    checks = is_entry_point(plan.solve) and isinstance(stop, Stop) and stop.check
    shown = bool(options.get("progress"))

    def solve(start: Array, key: Array, last: Array) -> tuple[Result, Array]:
        own = {"key": key} | ({"stop": stop.replace(_check_if=last)} if checks else {})
        own |= {"progress": False} if shown else {}
        run = _solve_from(plan, layout.unflatten(start), options | own)
        return run, layout.flatten(run.x)

    start = layout.flatten(x0)
    starts = start[None]
    if data.starts is not None:
        starts = jax.vmap(layout.flatten)(jax.tree.map(replicated, data.starts))
    walk = flat_walk(plan.hops, layout, starts, flat_box(options.get("bounds"), layout, x0))
    return hopped(solve, lax.stop_gradient(start), key, walk, checks, shown)


def _solve_from(plan: Plan, x0: PyTree, options: dict[str, Any]) -> Result:
    if is_entry_point(plan.solve):
        return _call_solve(x0, plan, options)
    return call("solve", _call_solve, x0, (plan, options))


def _call_solve(x0: PyTree, plan: Plan, options: dict[str, Any]) -> Result:
    """Call the entry point with the start where its signature has it."""
    parameters = inspect.signature(plan.solve).parameters
    names = list(parameters)
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        # These two also serve to draw the starts, so `solve` need not take them.
        unwanted = {"key", "bounds"} - set(names)
        options = {name: value for name, value in options.items() if name not in unwanted}
    if "p0" in names:
        return plan.solve(plan.fun, *plan.args, p0=x0, **options)
    if names[1:2] == ["args"]:
        return plan.solve(plan.fun, plan.args, x0=x0, **options)
    return plan.solve(plan.fun, x0, plan.args, **options)


def _polished(search: Result, polish: Result) -> Result:
    """The polished run, or the search's if only the polish fails, as at a kink. Counts add up."""
    reverts = search.success & ~polish.success & (polish.status != int(Status.UNBOUNDED))
    searched = {path: (leaf, jnp.shape(leaf)) for path, leaf in jax.tree.leaves_with_path(search)}

    def chosen(path: Any, leaf: Any) -> Any:
        own, shape = searched.get(path, (None, None))
        if shape != jnp.shape(leaf):
            # What only the polish has, such as a gradient, belongs to another point.
            own = jnp.nan if is_inexact(jax.typeof(leaf)) else leaf
        return control.select(reverts, own, leaf)

    counts = {name: search[name] + polish[name] for name in ("nit", "nfev", "njev")}
    return jax.tree.map_with_path(chosen, polish).replace(history=search.history, **counts)
