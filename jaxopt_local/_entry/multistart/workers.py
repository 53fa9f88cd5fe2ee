"""Sharing a multi-start's runs among the CPU's cores, or a mesh's devices on one host or many."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from ..._jax import control
from ..._jax.programs import primitive_names
from ..._jax.struct import partition
from ..._results.result import Result
from ..._staging.staging import staged
from .runs import Batch, Data, Plan, replicated, run_one, run_range, winner

# With fewer solves than this, a thread costs more than it saves.
_FEWEST_PER_THREAD = 32

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

_winner = jax.jit(winner, static_argnums=(1, 2))


def run_all(plan: Plan, data: Data, mesh: Mesh | None) -> Result:
    """The best run. Each thread or device takes an equal range of the starts."""
    if mesh is not None:
        return staged(_on_mesh, (plan, mesh), data)
    threads = _useful_threads(plan, data)
    return _on_threads(plan, data, threads) if threads > 1 else staged(_multistart, (plan,), data)


def _multistart(plan: Plan, data: Data) -> Result:
    return winner([run_range(plan, plan.n_starts, data, jnp.int32(0))], plan.n_starts, plan.keep)


def _on_mesh(plan: Plan, mesh: Mesh, data: Data) -> Result:
    """Every device gets the whole result."""
    plan, data = jax.tree.map(replicated, (plan, data))
    if not control.has_mesh((plan, data)):
        # Explicit axes would enter the result's types, which then need the mesh set around them.
        mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    length = -(-plan.n_starts // mesh.size)
    is_array = [isinstance(leaf, Array) for leaf in jax.tree.leaves((plan, data))]
    arrays, with_arrays = partition((plan, data), is_array)

    # Without the types that track what varies, a device runs the same program as it would alone.
    @jax.shard_map(mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec(), check_vma=False)
    def gathered(arrays: list[Array]) -> Batch:
        plan, data = with_arrays(arrays)
        first = length * lax.axis_index(mesh.axis_names).astype(jnp.int32)
        return lax.all_gather(run_range(plan, length, data, first), mesh.axis_names, tiled=True)

    return winner([gathered(arrays)], plan.n_starts, plan.keep)


def _useful_threads(plan: Plan, data: Data) -> int:
    """One compiled loop leaves the other cores idle, so an eager call may use several."""
    solves = plan.n_starts * (1 if plan.hops is None else 1 + int(plan.hops.count))
    threads = min(_CORES, plan.n_starts, solves // _FEWEST_PER_THREAD)
    if threads < 2 or control.is_tracing() or jax.default_backend() != "cpu":
        return 1
    arrays = [leaf for leaf in jax.tree.leaves((plan, data)) if isinstance(leaf, Array)]
    if any(len(array.sharding.device_set) > 1 for array in arrays):
        return 1
    # A black box need not be safe to call from two threads.
    return 1 if staged(_callbacks, (plan,), data) else threads


def _callbacks(plan: Plan, data: Data) -> dict[str, None]:
    """A run's calls of Python, as keys, which come out of a compiled program as they went in."""
    program = jax.make_jaxpr(lambda index: run_one(plan, data, index))(jnp.int32(0))
    return {name: None for name in primitive_names(program) if "callback" in name}


def _on_threads(plan: Plan, data: Data, threads: int) -> Result:
    """All threads run one compiled program."""
    length = -(-plan.n_starts // threads)

    def run(number: int) -> Batch:
        return staged(run_range, (plan, length), data, np.int32(number * length))

    # JAX's context managers hold for one thread, and another setting would be another program.
    settings = _settings()

    def run_if_alike(number: int) -> Batch | None:
        return jax.block_until_ready(run(number)) if _settings() == settings else None

    # This returns once the program is compiled and under way, so the threads find it ready.
    batches = [run(0)]
    with ThreadPoolExecutor(threads - 1) as pool:
        for number, batch in enumerate(pool.map(run_if_alike, range(1, threads)), start=1):
            batches.append(run(number) if batch is None else batch)
    return _winner(batches, plan.n_starts, plan.keep)


def _settings() -> tuple[object, object]:
    return jax.config.values, jax.sharding.get_abstract_mesh()
