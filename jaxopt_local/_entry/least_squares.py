"""`least_squares`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._engine.jvp import implicit
from .._engine.stop import Stop, with_budgets
from .._engine.task import Outcome, Task
from .._formulations.lagrangian import Lagrangian
from .._formulations.residuals import SumOfSquares
from .._inputs.derivatives import Derivative
from .._inputs.layout import Layout
from .._jax.memory import is_too_large
from .._jax.struct import PyTree
from .._linalg.vectors import largest
from .._methods.least_squares.gauss_newton import GaussNewton
from .._methods.least_squares.levenberg_marquardt import (
    LevenbergMarquardt,
    SparseLevenbergMarquardt,
)
from .._protocol.method import Method, Point
from .._protocol.problem import Problem
from .._results.result import Result
from .._sizes import LARGEST_DENSE, LARGEST_FACTORISED, MOST_DENSE_ENTRIES
from .._staging.sharing import shared
from .._staging.staging import staged
from .._tasks import pipeline
from .._tasks.choosing import Catalogue
from .._tasks.constrained import constrained_task, is_constrained
from .._tasks.minimisers import minimum_check
from .._tasks.pipeline import Inputs, MethodChoice, Schedule, Settings
from .._tasks.proximal import proximal_task
from .._tasks.sparse import solve_with_pattern
from .._tasks.wrapped import result_of
from .keywords import entry_point
from .scipy_calls import LEAST_SQUARES

FITTERS = Catalogue(
    entry="least_squares",
    methods={"gauss-newton": GaussNewton, "lm": LevenbergMarquardt},
    aliases={"levenberg-marquardt": "lm", "trf": "lm", "dogbox": "lm"},
    large="lm",
)


@entry_point(LEAST_SQUARES)
def least_squares(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    method: MethodChoice = None,
    bounds: Any = None,
    constraints: Any = None,
    multipliers: Any = None,
    prox: Any = None,
    fixed: Any = None,
    jac_sparsity: Any = None,
    stop: Stop | None = None,
    key: Array | None = None,
    jac: Derivative = None,
    has_aux: bool = False,
    history: int = 0,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    schedule: Schedule = "auto",
) -> Result:
    """Find a local minimum of the cost ½ Σ C² ρ(rᵢ²/C²), where r is `fun(x, *args)`.

    The result has the residuals as `fun`, the cost as `cost`, and as `jac` the Jacobian of the
    flattened residuals by the flattened x (None if it is never formed). Derivatives of the
    solution are exact whether or not the residuals are zero.

    Args:
        fun: The residuals: any pytree of arrays. A complex one counts as two real ones.
        x0: The start: any pytree of arrays and numbers, or a list of numbers.
        args: Further arguments of `fun`. Arrays and floats are traced; all else is static.
        loss: ρ(z): "linear" z, "soft_l1" 2(√(1 + z) − 1), "huber" z up to 1 and then 2√z − 1,
            "cauchy" log(1 + z), or "arctan" arctan z.
        f_scale: C, the size of residual at which a robust loss sets in.
        method: "lm" (the default), "gauss-newton", or a method object.
        jac_sparsity: Where the Jacobian has entries: a sparse or Boolean matrix, or "auto".
        stop: Tolerances and budgets, in place of the defaults. Those on f are on the cost.
        jac: The Jacobian: a function like `fun` that returns a matrix or the blocks of
            `jax.jacobian`; or "forward", "reverse" or "finite-difference".
        has_aux: Whether `fun` returns `(residuals, aux)`.
        bounds, constraints, multipliers, prox, fixed: As for `minimize`.
        key, history, callback, progress, schedule: As for `minimize`.

    Example:
        >>> def residuals(x):
        ...     return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> result = jo.least_squares(residuals, [-1.2, 1.0])
        >>> print(jnp.allclose(result.x, 1, atol=1e-3), result.success)
        True True
    """
    settings, inputs = pipeline.gather(convention="sides", **locals())
    return staged(_least_squares, (settings,), inputs)


def _least_squares(settings: Settings, inputs: Inputs) -> Result:
    task = squares_task(pipeline.variables(settings, inputs), settings, inputs)
    return result_of(squares_result, shared(solve_squares)(task), task)


def squares_task(layout: Layout, settings: Settings, inputs: Inputs) -> Task:
    """The task of making the residuals small."""
    scale = None if inputs.f_scale is None else jnp.asarray(inputs.f_scale).astype(layout.dtype)
    fields = pipeline.residual_fields(settings, layout, inputs.x0)
    squares = SumOfSquares(*fields, loss=settings.loss, scale=scale)
    if settings.prox is not None:
        return proximal_task(squares.replace(dense=False), settings, inputs, layout, squares_result)
    if is_constrained(settings, inputs):
        _, squares = _suited(LevenbergMarquardt(), squares, layout)
        return constrained_task(squares, settings.args, settings, inputs, layout, squares_result)
    method = pipeline.choose_method(FITTERS, settings, inputs, layout, "lm")
    # The sparse form has no options, so it stands in for the name, and never for an object.
    by_name = isinstance(method, LevenbergMarquardt) and inputs.method is None
    if by_name and squares.jac.pattern is not None and layout.size > LARGEST_DENSE:
        method = SparseLevenbergMarquardt()
    method, squares = _suited(method, squares, layout)
    check = minimum_check(method, squares.jac, is_fit=True) if method.order else None
    task = pipeline.make_task(squares, method, settings, inputs, layout, squares_result, check)
    problem = task.problem.replace(
        m=squares.rows.size, exact_jacobian=squares.jac.is_autodiff, pattern=squares.jac.pattern
    )
    return task.replace(problem=problem)


def solve_squares(task: Task) -> Outcome:
    """Solve a `squares_task`. A cold, dense one under constraints also starts from the free fit.

    Levenberg and Marquardt's method finds its way from a poor start far more often than Newton's.
    It may spend half of a budget of calls.
    """
    lagrangian: Any
    given: Any
    lagrangian, given, layout = task.formulation, task.problem, task.problem.layout
    is_dense = isinstance(lagrangian, Lagrangian) and lagrangian.dense and given.pattern is None
    if not is_dense or given.multipliers is not None:
        return solve_with_pattern(task)
    method, squares = _suited(LevenbergMarquardt(), lagrangian.objective, layout)
    problem = Problem(
        given.x0, given.box, None, squares.eps, True, layout, squares.rows.size,
        trivial_cost=given.trivial_cost, exact_jacobian=squares.jac.is_autodiff,
        _checked=given._checked,
    )  # fmt: skip
    half = None if task.stop.max_evals is None else jnp.asarray(task.stop.max_evals) // 2
    stop = with_budgets(Stop(jnp.int32(method.default_max_steps(layout.size))), max_evals=half)
    check = minimum_check(method, squares.jac, is_fit=True) if given._checked else None
    plain = Task(squares, problem, method, stop, 0, task.schedule, check=check)
    free = implicit.solve(lax.stop_gradient(plain))
    task = task.replace(problem=given.replace(second_start=free.point.x))
    outcome = pipeline.solve_sparing(task, free.nfev)
    return outcome._replace(njev=outcome.njev + free.njev)


def _suited(method: Method, squares: SumOfSquares, layout: Layout) -> tuple[Method, SumOfSquares]:
    """The method with its open options filled in, and `squares` as dense as it needs them."""
    m, n, jac = squares.rows.size, layout.size, squares.jac
    has_products = jac.supplied is None and (jac.modes.reverse or jac.pattern is not None)
    if isinstance(method, GaussNewton | LevenbergMarquardt) and method.rcond is None:
        method = method.replace(rcond=jnp.asarray(squares.cutoff(n), layout.dtype))
    if isinstance(method, LevenbergMarquardt) and method.matrix_free is None:
        large = min(m, n) > LARGEST_FACTORISED or m * n > MOST_DENSE_ENTRIES
        method = method.replace(matrix_free=large and has_products)
    dense = not getattr(method, "matrix_free", False)
    if method.order and (dense or not has_products) and is_too_large(m, n, layout.dtype):
        raise ValueError(
            f"The Jacobian would be {m:,} by {n:,}, which does not fit in memory. Use method='lm', "
            "leave jac out, and write the function so that jax.vjp can differentiate it."
        )
    return method, squares.replace(dense=dense)


def squares_result(outcome: Outcome, task: Task) -> Result:
    """The result of a `squares_task`."""
    point, squares = outcome.point, task.formulation
    assert isinstance(squares, SumOfSquares)
    aux, residuals, _ = point.aux
    cost = jnp.where(jnp.isfinite(point.f), point.f, lax.stop_gradient(jnp.sum(point.value**2) / 2))
    extras = outcome.extras | _first_order(task.problem, point)
    return pipeline.make_result(
        outcome._replace(point=point._replace(aux=aux), extras=extras),
        pipeline.layout_of(task),
        fun=squares.rows.unflatten(point.value if residuals is None else residuals),
        jac=point.aux.jacobian,
        cost=cost,
        goal="least squares",
    )


def _first_order(problem: Problem, point: Point) -> dict[str, Array]:
    """What SciPy's result tells of the gradient and the bounds."""
    if point.grad is None:
        return {}
    mask = jnp.zeros(problem.n, jnp.int32)
    if problem.box is not None:
        lower, upper = problem.box
        mask = jnp.where(point.x <= lower, -1, mask + (point.x >= upper).astype(jnp.int32))
    optimality = largest(problem.projected_gradient(point.x, point.grad))
    return {"grad": point.grad, "optimality": optimality, "active_mask": mask}
