"""`minimize` and `maximize`."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._engine.stop import Stop
from .._engine.task import Outcome, Task
from .._formulations.objective import trace_objective
from .._inputs.derivatives import Derivative
from .._inputs.layout import Layout
from .._jax.struct import PyTree
from .._methods.derivative_free.own_search import OwnSearch, needs_restarts
from .._results.result import Result
from .._staging.staging import staged
from .._tasks import pipeline
from .._tasks.constrained import constrained_task, is_constrained
from .._tasks.minimisers import MINIMISERS, default_minimiser, minimum_check
from .._tasks.pipeline import Inputs, MethodChoice, Schedule, Settings
from .._tasks.proximal import proximal_task
from .._tasks.wrapped import result_of
from .keywords import entry_point
from .scipy_calls import MINIMIZE


@entry_point(MINIMIZE)
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: MethodChoice = None,
    bounds: Any = None,
    constraints: Any = None,
    multipliers: Any = None,
    prox: Any = None,
    fixed: Any = None,
    stop: Stop | None = None,
    key: Array | None = None,
    jac: Derivative = None,
    hess: Derivative = None,
    hess_sparsity: Any = None,
    has_aux: bool = False,
    history: int = 0,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    schedule: Schedule = "auto",
) -> Result:
    """Find a local minimum of the scalar `fun(x, *args)`.

    The call composes with `jit`, `vmap` and every mode of differentiation. A numerical failure
    never raises: see `result.success` and `result.message`.

    Args:
        fun: The objective, written in JAX. Each call traces it anew.
        x0: The start: any pytree of arrays and numbers, or a list of numbers.
        args: Further arguments of `fun`. Arrays and floats are traced; all else is static.
        method: A name or a method object. None picks BFGS, or L-BFGS for large problems.
        bounds: `Bounds(lower, upper)`, a `(lower, upper)` tuple, or a list of `(min, max)` pairs.
        constraints: A `Constraint` or a list of them; or SciPy's.
        multipliers: Those of an earlier result, for a warm start from its `x`.
        prox: A non-smooth term or a set, from `jo.prox`, which the result includes.
        fixed: Variables to hold at their start: names, or True and False shaped like it.
        stop: Tolerances and budgets, in place of the defaults.
        key: A PRNG key, for random methods.
        jac: The gradient: a function like `fun`, "forward", "reverse" or "finite-difference".
        hess: The Hessian, in the same forms.
        hess_sparsity: Where the Lagrangian's Hessian has entries, if that cannot be found.
        has_aux: Whether `fun` returns `(value, aux)`.
        history: How many of the first steps to keep in `result.history`.
        callback: Called after each step with the result so far. It may return True to end it.
        progress: Whether to show a progress bar.
        schedule: How to run under `vmap`: "auto", "lockstep", "sequential" or a block size.

    Example:
        >>> result = jo.minimize(lambda x: jnp.sum((x - 3) ** 2), [0.0, 1.0])
        >>> print(jnp.allclose(result.x, 3, atol=1e-3), result.success)
        True True
    """
    settings, inputs = pipeline.gather(**locals())
    return staged(_optimise, (1, settings), inputs)


@entry_point(MINIMIZE, list(inspect.signature(minimize).parameters))
def maximize(fun: Callable[..., Any], x0: PyTree, args: Any = (), **options: Any) -> Result:
    """Find a local maximum of `fun(x, *args)`. It takes the keywords of `minimize`.

    `jac`, `hess` and everything in the result have the sign of `fun`.
    """
    settings, inputs = pipeline.gather(x0, fun=fun, args=args, **options)
    return staged(_optimise, (-1, settings), inputs)


def _optimise(sign: int, settings: Settings, inputs: Inputs) -> Result:
    task = signed_task(sign, settings, inputs)
    return result_of(DESCRIBE[sign], pipeline.solve_task(task), task)


def signed_task(sign: int, settings: Settings, inputs: Inputs) -> Task:
    """The task of minimising `sign` times the user's function."""
    layout, describe = pipeline.variables(settings, inputs), DESCRIBE[sign]
    traced = functools.partial(
        trace_objective, settings.fun, settings.args, layout, layout.flatten(inputs.x0),
        sign=sign, jac=settings.jac, has_aux=settings.has_aux,
    )  # fmt: skip
    if settings.prox is not None:
        return proximal_task(traced(with_products=True), settings, inputs, layout, describe)
    if is_constrained(settings, inputs):
        estimated = isinstance(settings.hess, str) and settings.hess not in ("forward", "reverse")
        return constrained_task(
            traced(order=0), settings.args, settings, inputs, layout, describe, estimated, sign
        )
    default = default_minimiser(layout.size)
    method = pipeline.choose_method(MINIMISERS, settings, inputs, layout, default)
    objective = traced(hess=method.hess or settings.hess, order=method.order)
    check = minimum_check(method, objective.jac) if method.order else None
    task = pipeline.make_task(objective, method, settings, inputs, layout, describe, check)
    return with_restarts(task)


def with_restarts(task: Task) -> Task:
    """`task`, checked by restarts if its derivative-free method does not check itself."""
    if task.method.order:
        return task
    blank = task.formulation.blank(task.problem, 0)
    if not needs_restarts(task.method, task.problem, blank):
        return task
    return task.replace(method=OwnSearch(method=task.method, blank=blank))


def _describe(sign: int, outcome: Outcome, task: Task) -> Result:
    return objective_result(outcome, pipeline.layout_of(task), sign)


# By sign. Made once, so that equal tasks compare equal.
DESCRIBE = {sign: functools.partial(_describe, sign) for sign in (1, -1)}


def objective_result(outcome: Outcome, layout: Layout, sign: int) -> Result:
    """The result of a `signed_task`, with the user's sign."""
    point, history = outcome.point, outcome.history
    if sign < 0:
        if history is not None:
            history = history.replace(fun=-history.fun, fun0=-history.fun0)
        extras = {name: -v if name == "hess_inv" else v for name, v in outcome.extras.items()}
        outcome = outcome._replace(history=history, extras=extras)
    fun = jnp.where(jnp.isfinite(point.f), point.f, lax.stop_gradient(point.value))
    fun, grad = (fun, point.grad) if sign > 0 else jax.tree.map(jnp.negative, (fun, point.grad))
    jac = None if grad is None else layout.unflatten_gradient(grad)
    goal = "minimum" if sign > 0 else "maximum"
    return pipeline.make_result(outcome, layout, fun=fun, jac=jac, goal=goal)
