"""Sharing an eager multi-start among the CPU's cores, which one compiled loop leaves idle."""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.control import is_tracing
from ..._jax.programs import primitive_names
from ..._jax.struct import Struct
from ..._results.result import Result
from ..._staging.staging import staged
from .runs import Batch, Data, Plan, run_one, run_range, winner

# With fewer solves than this, a thread costs more than it saves.
_FEWEST_PER_THREAD = 32

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

_winner = jax.jit(winner, static_argnums=(1, 2))


class _Finding(Struct):
    """A static field, so that `staged` returns it as a Python bool."""

    calls_python: bool


def useful_threads(plan: Plan, data: Data) -> int:
    """How many threads should share the runs."""
    solves = plan.n_starts * (1 if plan.hops is None else 1 + int(plan.hops.count))
    threads = min(_CORES, plan.n_starts, solves // _FEWEST_PER_THREAD)
    if threads < 2 or is_tracing() or jax.default_backend() != "cpu":
        return 1
    arrays = [leaf for leaf in jax.tree.leaves((plan, data)) if isinstance(leaf, jax.Array)]
    if any(len(array.sharding.device_set) > 1 for array in arrays):
        return 1
    # A black box need not be safe to call from two threads.
    return 1 if staged(_inspect, (plan,), data).calls_python else threads


def on_threads(plan: Plan, data: Data, threads: int) -> Result:
    """The result, from one compiled program that each thread runs on its own range."""
    length = -(-plan.n_starts // threads)

    def run(number: int) -> Batch:
        return staged(_run_share, (plan, length), data, np.int32(number * length))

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


def _inspect(plan: Plan, data: Data) -> _Finding:
    program = jax.make_jaxpr(lambda index: run_one(plan, data, index))(jnp.int32(0))
    return _Finding(any("callback" in name for name in primitive_names(program)))


def _run_share(plan: Plan, length: int, data: Data, first: Array) -> Batch:
    return run_range(plan, data, first, length)
