"""Running a minimiser one evaluation at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._engine import loop
from ..._engine.certify import certify, is_halted
from ..._engine.task import Task
from ..._jax import control
from ..._jax.struct import PyTree, Struct, static
from ..._results.result import Result
from ..._staging.staging import staged
from ..._tasks.constrained import is_constrained
from ..._tasks.pipeline import SHARED, Inputs, Settings, gather
from ..keywords import entry_point
from ..minimize import objective_result, signed_task
from .stored import migrated


class StepperState(Struct):
    """A solve in progress: a pytree, so it can be the carry of `lax.scan`."""

    _carry: loop.Carry
    _layout: Any = static()

    def __setstate__(self, fields: dict[str, Any]) -> None:
        vars(self).update(fields, _carry=migrated(fields["_carry"]))

    @property
    def x(self) -> PyTree:
        """The current iterate."""
        return self._layout.unflatten(self._carry.current.x)

    @property
    def fun(self) -> Array:
        """The value there; +inf before the first evaluation."""
        return self._carry.current.f

    @property
    def nit(self) -> Array:
        """The steps completed."""
        return self._carry.nit

    @property
    def done(self) -> Array:
        """Whether the solve has ended."""
        return ~loop.is_unfinished(self._carry)


class Stepper(Struct):
    """A minimisation that you advance yourself. Build one with `stepper`."""

    _task: Task

    def init(self) -> StepperState:
        """The state before the first evaluation."""
        return _init(self._task)

    def step(self, state: StepperState) -> StepperState:
        """Evaluate the function once (or one population), and let the method respond.

        The iterate moves only if the method accepts the point. The step in which it halts also
        runs the check, with the calls that this takes. A finished state stays as it is.
        """
        return _step(self._task, state)

    def result(self, state: StepperState) -> Result:
        """The result so far; its status is `RUNNING` until the solve has ended."""
        return result_so_far(self._task, state._carry)


@entry_point(passes_on=(*SHARED, "jac", "hess"))
def stepper(fun: Callable[..., Any], x0: PyTree, args: Any = (), **options: Any) -> Stepper:
    """Set up `minimize(fun, x0, args, **options)` to be advanced by hand or inside `lax.scan`.

    Derivatives then pass through the iterations, so they also reach `x0` and a method's options.

    Example:
        >>> solver = jo.stepper(lambda x: jnp.sum((x - 3) ** 2), [0.0, 1.0], method="newton")
        >>> state = solver.init()
        >>> while not state.done:
        ...     state = solver.step(state)
        >>> print(jnp.allclose(state.x, 3, atol=1e-3), state.nit)
        True 1
    """
    settings, inputs = gather(x0, fun=fun, args=args, **options)
    return staged(_build, (settings,), inputs)


def _build(settings: Settings, inputs: Inputs) -> Stepper:
    if is_constrained(settings, inputs):
        raise ValueError("stepper takes no method for constraints. Use jo.minimize with callback=.")
    return Stepper(signed_task(1, settings, inputs))


@jax.jit
def _init(task: Task) -> StepperState:
    # Strong dtypes, so that the second step does not compile again.
    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), loop.start(task))
    return StepperState(carry, task.problem.layout)


@jax.jit
def _step(task: Task, state: StepperState) -> StepperState:
    carry = state._carry
    carry = control.cond(state.done, lambda: carry, lambda: loop.advance(task, carry))
    if task.check is not None:
        carry = control.rarely(is_halted(carry), lambda: _checked(task, carry), carry)
    return state.replace(_carry=carry)


def _checked(task: Task, carry: loop.Carry) -> loop.Carry:
    """Run the check. Any move that it makes is a constant, so x keeps the derivative it had."""
    after = certify(*lax.stop_gradient((task, carry)))
    if task.check is not None and task.check.moves:
        carry = carry._replace(trial=carry.current.x)
    return jax.tree.map(_with_derivative_of, carry, after)


def _with_derivative_of(old: Array, new: Array) -> Array:
    @jax.custom_jvp
    def moved(old: Array, new: Array) -> Array:
        return new

    moved.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
    return moved(old, new) if jnp.issubdtype(old.dtype, jnp.inexact) else new


@jax.jit
def result_so_far(task: Task, carry: loop.Carry) -> Result:
    return objective_result(loop.finish(task, carry), task.problem.layout, 1)
