"""Independent one-variable problems whose function can only be evaluated for all of them at once.

The task's x is an array. Each element has its own state and counts, and all wait for the slowest.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax import control
from .._protocol.status import Status, code
from . import loop
from .jvp import implicit
from .task import Outcome, Task


def solve(task: Task) -> Outcome:
    """An outcome with the leading axes of x. The function must have no auxiliary output."""
    outcome = implicit.with_derivatives(_run, task)
    status, extras = outcome.extras["status"], outcome.extras["method"]
    usable = implicit.has_derivative(status)
    point = jax.tree.map(
        lambda leaf: jnp.where(usable, leaf, lax.stop_gradient(leaf)), outcome.point
    )
    return outcome._replace(point=point, status=status, extras=extras)


def _run(task: Task) -> Outcome:
    problem = task.problem

    def each(function: Callable[..., Any], *arrays: Any) -> Any:
        def one(problem: Any, *entries: Any) -> Any:
            return function(task.replace(problem=problem), *entries)

        for _ in problem.x0.shape:
            one = jax.vmap(one)
        return one(problem, *arrays)

    def absorb(task: Task, carry: loop.Carry, point: Any) -> loop.Carry:
        return loop.if_unfinished(loop.absorb(task, carry, point), carry)

    def advance(carry: loop.Carry) -> loop.Carry:
        return each(
            absorb, carry, task.formulation.evaluate(problem, carry.trial, task.method.order)
        )

    def is_unfinished(carry: loop.Carry) -> Array:
        return jnp.any(loop.is_unfinished(carry))

    outcome = each(loop.finish, control.while_loop(is_unfinished, advance, each(loop.start)))
    # The implicit rule takes the array as one solve; `solve` then cuts off the failed elements.
    extras = {"status": outcome.status, "method": outcome.extras}
    return outcome._replace(status=code(Status.CONVERGED), extras=extras)
