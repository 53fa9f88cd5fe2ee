"""A batch on an accelerator, where a step costs its kernel launches and its waits for the host.

So all lanes take several steps for each test of the loop, without branches. In a very large batch
memory traffic costs more than either, and the last few lanes go on alone.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._jax.memory import byte_count
from .. import loop
from ..carry import Carry
from ..certify import certify, is_halted
from ..task import Outcome, Task

# Each trip of a loop waits for the host, so it takes several steps.
_STEPS_A_TRIP = 4
# A function with one of these takes longer than that wait, and is costly to compile several times.
_HEAVY = frozenset({"while", "scan", "custom_vjp_call", "ffi_call"})
# From this many lanes, a step's traffic takes longer than its launches. The slowest eighth of the
# lanes often take as many steps again as all the others.
MANY_LANES, _STRAGGLERS = 16_384, 8
# A step holds about four copies of its state, and a gigabyte of those keeps any device busy.
_STATE_BYTES = 2**28

Lanes = list[Array]  # The leaves of a task that differ between lanes.
Update = Callable[[Lanes, Carry], Carry]


def most_lanes(task_of: Callable[[Lanes], Task], own: Lanes) -> int:
    """How many lanes to run at once, so that their memory stays bounded."""
    carry = jax.eval_shape(lambda own: loop.start(task_of([leaf[0] for leaf in own])), own)
    return max(_STATE_BYTES // byte_count(carry), 1)


def run(task: Task, task_of: Callable[[Lanes], Task], own: Lanes, may_drop: bool) -> Outcome:
    """Solve the task that `task_of` makes of each lane of `own`. All of them are like `task`."""

    def each(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.jit(jax.vmap(lambda own, *state: function(task_of(own), *state)))

    steps = 1 if task.formulation.primitives() & _HEAVY else _STEPS_A_TRIP

    def iteration(stage: Callable[[Task], Task]) -> Update:
        step = each(lambda task, carry: loop.if_unfinished(loop.advance(stage(task), carry), carry))

        def trip(own: Lanes, carry: Carry) -> Carry:
            for _ in range(steps):
                carry = step(own, carry)
            return carry

        return functools.partial(_repeat, trip, loop.is_unfinished, may_drop)

    iterate = iteration(lambda task: task)
    check = each(lambda task, carry: control.select(is_halted(carry), certify(task, carry), carry))

    def round_of(own: Lanes, carry: Carry) -> Carry:
        carry = iterate(own, carry)
        if task.problem.default_stop:
            return check(own, carry)
        # The user's tolerances usually end every lane before it halts, and the check is skipped.
        return _repeat(check, is_halted, False, own, carry)

    with control.side_by_side():
        carry = each(lambda task: loop.start(loop.opening(task)))(own)
        if task.opening is not None:
            carry = each(loop.take_over)(own, iteration(loop.opening)(own, carry))
        if task.check is None:
            return each(loop.finish)(own, iterate(own, carry))
        return each(loop.finish)(own, _repeat(round_of, loop.is_open, may_drop, own, carry))


def _repeat(
    update: Update, is_due: Callable[[Carry], Array], may_drop: bool, own: Lanes, carry: Carry
) -> Carry:
    """`update` until no lane is due. It leaves the others as they are.

    With `may_drop`, the last eighth of a very large batch is gathered and finished by itself.
    """
    size = len(carry.status)
    few = size // _STRAGGLERS if may_drop and size >= MANY_LANES else 0

    def goes_on(carry: Carry) -> Array:
        if not few:
            return jnp.any(is_due(carry))
        # Under another `vmap` no batch may pause, since lanes of the others may wait for its own.
        return control.in_any_lane(jnp.count_nonzero(is_due(carry)) > few)

    carry = control.while_loop(goes_on, functools.partial(update, own), carry)
    if not few:
        return carry
    index = jnp.argsort(~is_due(carry))[:few]
    rest = _repeat(update, is_due, may_drop, *jax.tree.map(lambda leaf: leaf[index], (own, carry)))
    return jax.tree.map(lambda a, b: a.at[index].set(b, unique_indices=True), carry, rest)
