"""The compiled part of the one-variable solvers: one problem, or an array of them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._engine import lockstep
from .._engine.stop import Stop, has_tolerances, in_working_types
from .._engine.task import Outcome, Task
from .._formulations.elementwise import per_element
from .._formulations.univariate import trace_derivative, trace_value, univariate
from .._inputs.scalar_points import Points, common_shape, element_layout, scalar_problem
from .._jax import control
from .._methods.scalar import catalogue
from .._methods.scalar.bracketed_roots import HybridRoot
from .._methods.scalar.problem import ScalarMethod
from .._protocol.status import Status, first_of, is_success
from .._results.result import Result
from .._staging.sharing import shared
from .._staging.tracing import Traced, trace
from .choosing import Catalogue
from .pipeline import Inputs, Settings, choose_method, solve_task

_Posing = Callable[[Points, list[Any]], Task]

SCALAR_ROOT_FINDERS = Catalogue(
    entry="root_scalar",
    methods=catalogue.ROOT_FINDERS,
    # SciPy's interpolating methods all do the job that Chandrupatla's does here.
    aliases={"bisect": "bisection", "halley": "newton"}
    | dict.fromkeys(("brent", "brentq", "brenth", "ridder", "toms748"), "chandrupatla"),
    large="chandrupatla",
)
SCALAR_MINIMISERS = Catalogue(
    entry="minimize_scalar",
    methods=catalogue.MINIMISERS,
    aliases={"bounded": "brent", "bisect": "bisection", "golden-section": "golden"},
    large="brent",
)


def solve_scalar(goal: str, settings: Settings, inputs: Inputs) -> Result:
    points: Points = inputs.x0
    dtype = element_layout(points).dtype
    method, stop = _method_and_stop(goal, settings, inputs)
    points = control.vary_alike(jax.tree.map(lambda p: jnp.asarray(p).astype(dtype), points))
    function, eps, x = _trace_on_common_shape(settings.fun, settings.args, points, settings.has_aux)
    jac = trace_derivative("jac", settings.jac, settings.args, x)
    hess = trace_derivative("hess", settings.hess, settings.args, x)

    def task(points: Points, functions: list[Any]) -> Task:
        problem = scalar_problem(points, eps, not has_tolerances(stop))
        formulation = univariate(functions, problem, method.order, goal == "minimum")
        options = settings.history, settings.schedule, settings.progress
        task = Task(formulation, problem, method, stop, *options)
        x0 = control.vary(problem.x0, control.varying_axes(task))
        return task.replace(problem=problem.replace(x0=x0))

    outcome = _solve(task, points, x.shape, [function, jac, hess])
    status = outcome.status
    if points.bounds is None:
        # Then the box is the bracket alone.
        status = first_of((status == int(Status.BAD_BOUNDS), Status.NO_BRACKET), otherwise=status)
    point, extras = outcome.point, outcome.extras
    if goal == "minimum" and points.bracket is not None:
        ends = points.bracket
        extras = extras | {"at_end": (point.x == ends[0]) | (point.x == ends[1])}
    return Result(
        point.x, point.value, point.grad, is_success(status), status, outcome.nit, outcome.nfev,
        outcome.njev, point.aux, outcome.history, extras=extras or None, goal=goal,
    )  # fmt: skip


def _method_and_stop(goal: str, settings: Settings, inputs: Inputs) -> tuple[Any, Stop]:
    points, stop = inputs.x0, inputs.stop or Stop()
    layout = element_layout(points)
    if goal == "root":
        open_start = points.bracket is None and points.x0 is not None
        default = HybridRoot(secant=points.x1 is not None) if open_start else "chandrupatla"
        method = choose_method(SCALAR_ROOT_FINDERS, settings, inputs, layout, default)
    else:
        method = choose_method(SCALAR_MINIMISERS, settings, inputs, layout, "brent")
        if stop.gtol is not None and method.order == 0:
            raise ValueError(
                f"{type(method).__name__} has no derivative, so gtol can never be met. Use xtol "
                "or ftol, or method='secant'."
            )
    stop = in_working_types(stop, layout.dtype, method.default_max_steps(1))
    if isinstance(method, ScalarMethod):
        method = method.planned(stop.max_evals, stop.ftol)
    return method, stop


def _trace_on_common_shape(
    fun: Callable[..., Any], args: tuple[Any, ...], points: Points, has_aux: bool
) -> tuple[Traced, float, Array]:
    """A function that returns more numbers than it takes is given an x for each of them."""
    dtype, axes = jax.tree.leaves(points)[0].dtype, control.varying_axes(points)
    x = control.vary(jnp.zeros(common_shape(points), dtype), axes)
    function, eps = trace_value(fun, args, x, has_aux)
    if (shape := common_shape(points, function.output[0].shape)) != x.shape:
        x = control.vary(jnp.zeros(shape, dtype), axes)
        function, eps = trace_value(fun, args, x, has_aux)
    if function.output[0].shape != x.shape:
        raise ValueError(
            f"fun must return one number for each x, but for x of shape {x.shape} it returns shape "
            f"{function.output[0].shape}. For several variables use jo.root or jo.minimize."
        )
    return function, eps, x


def _solve(task: _Posing, points: Points, shape: tuple[int, ...], functions: list[Any]) -> Outcome:
    """An array is a batch of one-element solves if the functions allow it, else in lock step."""
    if not shape:
        return solve_task(task(points, functions))
    narrowed = {i: per_element(f, shape) for i, f in enumerate(functions) if isinstance(f, Traced)}
    if any(function is None for function in narrowed.values()):
        points = jax.tree.map(lambda point: jnp.broadcast_to(point, shape), points)
        return _solve_in_lockstep(task, points, functions)

    def solve(points: Points, narrowed: dict[int, Any]) -> Outcome:
        x = jax.tree.leaves(points)[0]
        own = [trace(narrowed[i], x) if i in narrowed else f for i, f in enumerate(functions)]
        return solve_task(task(points, own))

    points = jax.tree.map(lambda p: jnp.broadcast_to(p, shape).ravel() if p.ndim else p, points)
    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, (points, narrowed))
    outcome = jax.vmap(solve, axes, axis_size=math.prod(shape))(points, narrowed)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), outcome)


def _solve_in_lockstep(task: _Posing, points: Points, functions: list[Any]) -> Outcome:
    function, *derivatives = functions
    if not jax.tree.leaves(function.output[1]):
        return shared(lockstep.solve)(task(points, functions))
    # The auxiliary output need not divide among the elements, so it takes one more call.
    plain = trace(lambda x: (function(x)[0], None), jax.tree.leaves(points)[0])
    outcome = shared(lockstep.solve)(task(points, [plain, *derivatives]))
    point = outcome.point._replace(aux=function(outcome.point.x)[1])
    return outcome._replace(point=point, nfev=outcome.nfev + 1)
