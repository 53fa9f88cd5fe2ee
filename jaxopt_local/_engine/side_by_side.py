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

from .._parts import control
from . import loop
from .carry import Carry
from .certify import certify
from .task import Outcome, Task

_STEPS_A_TRIP = 4
# A function with one of these is slow beside a wait, and dear to compile several times.
_HEAVY = frozenset({"while", "scan", "custom_vjp_call", "ffi_call"})
# From this many lanes, a step's traffic takes longer than its launches. The slowest eighth of the
# lanes often take as many steps again as all the others.
_MANY_LANES, _STRAGGLERS = 16_384, 8
# A step holds about four copies of its state, and a gigabyte of those keeps any device busy.
_STATE_BYTES = 2**28

Lanes = list[Array]  # The leaves of a task that differ between lanes.
Update = Callable[[Lanes, Carry], Carry]


def most_lanes(task_of: Callable[[Lanes], Task], own: Lanes) -> int:
    """How many lanes to run at once, so that their memory stays bounded."""
    carry = jax.eval_shape(lambda own: loop.start(task_of([leaf[0] for leaf in own])), own)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(carry))
    return max(_STATE_BYTES // size, 1)


def run(task: Task, task_of: Callable[[Lanes], Task], own: Lanes, may_drop: bool) -> Outcome:
    """Solve the task that `task_of` makes of each lane of `own`. All of them are like `task`."""

    def each(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.jit(jax.vmap(lambda own, *state: function(task_of(own), *state)))

    step, check = each(_step), each(certify)
    steps = 1 if task.formulation.primitives() & _HEAVY else _STEPS_A_TRIP

    def trip(own: Lanes, carry: Carry) -> Carry:
        for _ in range(steps):
            carry = step(own, carry)
        return carry

    iterate = functools.partial(_repeat, trip, may_drop)
    with control.side_by_side():
        carry = each(loop.start)(own)
        if task.check is None:
            carry = iterate(own, carry)
        else:
            carry = _repeat(lambda own, carry: check(own, iterate(own, carry)), may_drop, own, carry)
        return each(loop.finish)(own, carry)


def _step(task: Task, carry: Carry) -> Carry:
    return control.select(loop.is_unfinished(carry), loop.advance(task, carry), carry)


def _repeat(update: Update, may_drop: bool, own: Lanes, carry: Carry) -> Carry:
    """`update` until no lane is running. It leaves the others as they are."""
    size = len(carry.status)
    few = size // _STRAGGLERS if may_drop and size >= _MANY_LANES else 0

    def goes_on(carry: Carry) -> Array:
        running = loop.is_unfinished(carry)
        return jnp.count_nonzero(running) > few if few else jnp.any(running)

    carry = control.while_loop(goes_on, functools.partial(update, own), carry)
    if not few:
        return carry
    index = jnp.argsort(~loop.is_unfinished(carry))[:few]
    rest = _repeat(update, may_drop, *jax.tree.map(lambda leaf: leaf[index], (own, carry)))
    return jax.tree.map(lambda a, b: a.at[index].set(b, unique_indices=True), carry, rest)
