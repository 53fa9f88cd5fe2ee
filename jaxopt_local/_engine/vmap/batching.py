"""The batching rule: how a solve runs under `jax.vmap`.

A lane is one solve of the batch. In lock step every lane waits for the slowest and the state falls
out of cache, so on the CPU the lanes are usually better run one at a time, or in blocks.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import NamedSharding, PartitionSpec

from ..._jax import control, deferred
from ..._jax.fast_products import at_default_precision, with_fast_products
from ..._jax.struct import partition
from ..._sizes import SHARED_DATA_SIZE
from .. import loop
from ..task import Outcome, Task
from . import one_kernel, side_by_side, sprint

SCHEDULES = ("auto", "lockstep", "sequential")

# A product with shared data is at full speed with this many lanes; more would only take memory.
_SHARED_DATA_LANES = 256

_Solve = Callable[..., Outcome]


def run(task: Task, work: Callable[[Any], Any] | None = None) -> Any:
    """Solve one task, or do other `work` on it, in a way that picks a schedule if it is batched."""
    leaves, structure = jax.tree.flatten(task)

    @jax.jit
    def solve(*leaves: Any) -> Outcome:
        return (work or loop.run)(jax.tree.unflatten(structure, leaves))

    # The rule below would not see the traced values that a method closes over, as optax.sgd(rate)
    # does under vmap, and checkify cannot look into it. Such solves get JAX's own lock step.
    if "check" in task.formulation.primitives():
        return solve(*leaves)
    program = jax.make_jaxpr(solve)(*leaves)
    if any(isinstance(value, jax.core.Tracer) for value in program.consts):
        return solve(*leaves)
    small = not _is_sharded(leaves) and one_kernel.wants_mark(solve, *leaves)
    fast = with_fast_products(solve, *leaves)
    return _scheduled(fast, structure, lanes=1, small=small, single=work is None)(*leaves)


def with_rule(alone: _Solve, together: Callable[[int, list[bool], Any], Outcome]) -> _Solve:
    """`alone(*leaves)`; but under `vmap`, `together(size, batched, leaves)`."""
    solve = custom_vmap(alone)

    @solve.def_vmap
    @control.in_present_settings
    def rule(size: int, batched: list[bool], *leaves: Any) -> tuple[Outcome, Any]:
        outcome = together(size, batched, leaves)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return solve


def _scheduled(solve: _Solve, structure: Any, lanes: int, small: bool, single: bool) -> _Solve:
    """`solve` with a batching rule. It runs a `single` task, or `lanes` of a batch at a time.

    A `small` one is compiled as one kernel on the CPU.
    """

    def alone(*leaves: Any) -> Outcome:
        plain = functools.partial(solve, *leaves)
        return control.by_platform(lambda: one_kernel.marked(plain), plain) if small else plain()

    def together(size: int, batched: list[bool], leaves: Any) -> Outcome:
        task = structure.unflatten(leaves)
        if jax.export.is_symbolic_dim(size):
            return _of_any_size(*by_lane(solve, batched, leaves), task.calls_host())
        width = min(size, max(_width(task, batched, size * lanes) // lanes, 1))
        in_turn = task.calls_host() or size <= 1 or (width == 1 and task.schedule != "auto")
        sprints = single and width == 1 and sprint.applies(task, size)

        def on_cpu(*leaves: Any) -> Outcome:
            solve_lane, own = by_lane(solve, batched, leaves)
            if sprints:
                task_of = partition(structure.unflatten(leaves), batched)[1]
                return sprint.run(task_of, solve_lane, own, small)
            return _in_blocks(solve_lane, own, width)

        def on_accelerator(*leaves: Any) -> Outcome:
            task = structure.unflatten(leaves)  # The rule's own would leak its tracers.
            if single:
                return _side_by_side(task, batched, width)
            most = size if task.schedule == "auto" else width
            return _in_blocks(*by_lane(solve, batched, leaves), most)

        @jax.jit
        def solve_batch(*leaves: Any) -> Outcome:
            if in_turn:
                return on_cpu(*leaves)
            return deferred.by_platform(at_default_precision(on_cpu), on_accelerator, *leaves)

        still_small = small and width == 1 and not sprints and not _is_sharded(leaves)
        solve_all = _scheduled(solve_batch, structure, lanes * max(width, 1), still_small, False)
        return _gathered(solve_all, batched, leaves)

    return with_rule(alone, together)


def _of_any_size(solve_lane: _Solve, own: list[Any], in_turn: bool) -> Outcome:
    """A batch whose size is not known until an exported program is run."""
    if in_turn:
        return lax.map(solve_lane, own)
    return control.by_platform(lambda: lax.map(solve_lane, own), lambda: jax.vmap(solve_lane)(own))


def _side_by_side(task: Task, batched: list[bool], width: int) -> Outcome:
    (own, task_of), whole = partition(task, batched), _is_sharded(task)
    if task.schedule == "auto" and not whole:
        width = min(len(own[0]), side_by_side.most_lanes(task_of, own))
    return by_blocks(lambda own: side_by_side.run(task, task_of, own, not whole), own, width)


def _width(task: Task, batched: list[bool], lanes: int) -> int:
    """How many of `lanes` to run side by side on the CPU."""
    if isinstance(task.schedule, int):
        return task.schedule
    if task.schedule != "auto":
        return lanes if task.schedule == "lockstep" else 1
    if task.calls_host():
        return 1
    if _is_sharded(task):
        return lanes
    # The formulation's leaves are the task's first.
    data = zip(jax.tree.leaves(task.formulation), batched, strict=False)
    large = any(leaf.size >= SHARED_DATA_SIZE and not is_own for leaf, is_own in data)
    return _SHARED_DATA_LANES if large and "dot_general" in task.formulation.primitives() else 1


def _is_sharded(tree: Any) -> bool:
    meshes = control.meshes(tree)
    return any(math.prod(mesh.shape[axis] for axis in mesh.auto_axes) > 1 for mesh in meshes)


def by_lane(solve: _Solve, batched: list[bool], leaves: Any) -> tuple[_Solve, list[Any]]:
    """`solve` as a function of one lane's own leaves, and those leaves for all lanes."""
    own, leaves_of = partition(leaves, batched)
    return lambda own: solve(*leaves_of(own)), own


def _in_blocks(solve_lane: _Solve, own: list[Any], width: int) -> Outcome:
    return lax.map(solve_lane, own) if width == 1 else by_blocks(jax.vmap(solve_lane), own, width)


def by_blocks(solve_block: _Solve, own: list[Any], width: int) -> Outcome:
    """Solve at most `width` lanes at a time."""
    size = len(own[0])
    if width == size:
        return solve_block(own)
    # The last block is filled with repeats, since a shorter one would be compiled separately.
    blocks = -(-size // width)
    width = -(-size // blocks)
    index = jnp.minimum(jnp.arange(blocks * width), size - 1).reshape(blocks, width)
    solved = lax.map(lambda block: solve_block([leaf[block] for leaf in own]), index)
    return jax.tree.map(lambda leaf: leaf.reshape(blocks * width, *leaf.shape[2:])[:size], solved)


def _gathered(solve: _Solve, batched: list[bool], leaves: Any) -> Outcome:
    """JAX cannot batch the loop along an axis of an explicit mesh, so such lanes are gathered."""
    shardings = [jax.typeof(leaf).sharding for leaf in itertools.compress(leaves, batched)]
    split = next((sharding for sharding in shardings if sharding.spec[0] is not None), None)
    if split is None:
        return solve(*leaves)

    def along_lanes(leaf: Any, axis: Any) -> Any:
        return jax.sharding.reshard(leaf, NamedSharding(split.mesh, PartitionSpec(axis)))

    pairs = zip(leaves, batched, strict=True)
    outcome = solve(*(along_lanes(leaf, None) if flag else leaf for leaf, flag in pairs))
    return jax.tree.map(lambda leaf: along_lanes(leaf, split.spec[0]), outcome)
