"""A tuned path for very large batches of bracketed roots on the CPU.

One step of such a solve is a few dozen operations, so the loop's bookkeeping costs more than the
mathematics, and one lane at a time leaves the vector units idle. Here blocks of lanes take
Chandrupatla's steps with nothing but the bracket as their state. A lane that meets anything
unusual, such as a NaN or a pole, is then solved by the loop, so the outcome is the loop's.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..._jax.programs import CALLBACKS
from ..._methods.scalar.bracketed_roots import Chandrupatla, chandrupatla_point
from ..._methods.scalar.enclosure import End, enclose, inside, is_closed
from ..._protocol.method import Point
from ..._protocol.status import Status, first_of, is_running
from ..._sizes import LEAST_BLOCKED_BATCH
from ..task import Outcome, Task
from . import one_kernel

# Lanes whose state fits the cache.
_BLOCK = 256
# A block waits for its slowest lane, but no longer than this.
_MAX_STEPS = 40


class _Lane(NamedTuple):
    newest: End
    other: End
    point: End  # Carried, so that XLA cannot copy the function into each of its uses.
    steps: Array


def applies(task: Task, lanes: int) -> bool:
    problem: Any = task.problem
    return (
        type(task.method) is Chandrupatla
        and lanes >= LEAST_BLOCKED_BATCH
        and (problem.bracketed and problem.default_stop and not problem.guessed)
        and (task.schedule == "auto" and not task.history and not task.progress)
        and task.stop.max_evals is None
        and not task.formulation.primitives() & CALLBACKS
        and not jax.tree.leaves(task.formulation.function.output[1])  # type: ignore[attr-defined]
    )


def run(
    task_of: Callable[[Any], Any], solve_lane: Callable[[Any], Outcome], own: Any, small: bool
) -> Outcome:
    """Solve the task that `task_of` makes of each lane of `own`.

    `small` says that `solve_lane` should be marked as one kernel.
    """
    size = len(own[0])
    padding = -size % _BLOCK
    blocks = [
        jnp.concatenate([leaf, leaf[:padding]]).reshape(-1, _BLOCK, *leaf.shape[1:]) for leaf in own
    ]
    sprinted = lax.map(lambda block: _in_one_kernel(partial(_sprint, task_of), block), blocks)
    outcome = jax.tree.map(lambda leaf: leaf.reshape(-1)[:size], sprinted)

    def solve_if_running(lane: tuple[Any, Outcome]) -> Outcome:
        inputs, found = lane
        return control.cond(is_running(found.status), lambda: solve_lane(inputs), lambda: found)

    def solve_rest() -> Outcome:
        return lax.map(solve_if_running, (own, outcome))

    fallback = partial(one_kernel.marked, solve_rest) if small else solve_rest
    return control.rarely(jnp.any(is_running(outcome.status)), fallback, outcome)


def _in_one_kernel(function: Callable[[Any], Outcome], inputs: Any) -> Outcome:
    function = jax.jit(function)
    if one_kernel.wants_mark(function, inputs):
        return one_kernel.marked(lambda: function(inputs))
    return function(inputs)


def _sprint(task_of: Callable[[Any], Task], block: Any) -> Outcome:
    def each(function: Callable[..., Any], *arrays: Any) -> Any:
        return jax.vmap(lambda own, *entries: function(task_of(own), *entries))(block, *arrays)

    def advance(carry: tuple[_Lane, Array, Array]) -> tuple[_Lane, Array, Array]:
        lanes, reach, count = carry
        reach = jnp.where(count == 0, reach, reach**2)
        return each(lambda task, lane: _advance(task, lane, reach), lanes), reach, count + 1

    def is_unfinished(carry: tuple[_Lane, Array, Array]) -> Array:
        lanes, _, count = carry
        return (count == 0) | (jnp.any(lanes.point.x != lanes.newest.x) & (count < _MAX_STEPS))

    first = each(_start)
    end = End(first.point.x[0], first.point.f[0])
    reach = enclose(end, end, Chandrupatla.patience).reach
    lanes = control.while_loop(is_unfinished, advance, (first, reach, jnp.int32(0)))[0]
    return each(_finish, first, lanes)


def _evaluated(task: Task, x: Array) -> End:
    return End(x, task.formulation.evaluate(task.problem, x, 0).value)


def _start(task: Task) -> _Lane:
    lower, upper = (_evaluated(task, x) for x in task.problem.ends())  # type: ignore[attr-defined]
    return _Lane(upper, lower, upper, jnp.int32(0))


def _advance(task: Task, lane: _Lane, reach: Array) -> _Lane:
    """One step. A lane that is done evaluates its newest end again, which changes nothing."""
    problem: Any = task.problem
    point = lane.point
    same_side = (point.f < 0) == (lane.newest.f < 0)
    dropped, kept = control.select(same_side, (lane.newest, lane.other), (lane.other, lane.newest))
    enclosure = enclose(point, kept, 0)._replace(dropped=dropped, reach=reach)
    trial = inside(problem, chandrupatla_point(problem, enclosure), *enclosure.ordered())
    going = jnp.where(point.f < 0, kept.f > 0, (point.f > 0) & (kept.f < 0))
    going &= ~is_closed(problem, enclosure)
    steps = lane.steps + going.astype(jnp.int32)
    return _Lane(point, kept, _evaluated(task, jnp.where(going, trial, point.x)), steps)


def _finish(task: Task, first: _Lane, lane: _Lane) -> Outcome:
    problem: Any = task.problem
    enclosure = enclose(lane.newest, lane.other, 0)

    first_residual = jnp.minimum(jnp.abs(first.newest.f), jnp.abs(first.other.f))
    alike = jnp.sign(first.newest.f) * jnp.sign(first.other.f) > 0
    tied = alike & (lane.newest.f == lane.other.f)
    x, value = control.select(tied, lane.other, enclosure.by_merit()[0])
    ended = (lane.point.x == lane.newest.x) & (lane.steps <= jnp.asarray(task.stop.max_steps))
    valid = (first_residual > 0) & jnp.isfinite(first_residual) & problem.box.is_valid()
    ordinary = ended & valid & ~jnp.isnan(lane.newest.f)
    # A residual that has fallen this far is at no pole and no jump.
    solved = jnp.abs(value) < problem.eps**0.25 * first_residual
    status = first_of((ordinary & alike, Status.NO_BRACKET), (ordinary & solved, Status.CONVERGED))
    bracket = tuple(jnp.where(alike, jnp.nan, end) for end in enclosure.ordered())
    point = Point(x, jnp.abs(value), value)
    return Outcome(
        point, status, lane.steps, lane.steps + 2, jnp.int32(0), None, {"bracket": bracket}
    )
