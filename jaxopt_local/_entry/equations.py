"""`root` and `fixed_point`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._convergence.root import RootCheck
from .._engine.stop import Stop
from .._engine.task import Outcome, Task
from .._formulations.residuals import Equations, RectangularEquations
from .._inputs.derivatives import Derivative
from .._jax.struct import PyTree
from .._methods.roots.broyden import Broyden
from .._methods.roots.dense import Dogleg, NewtonSystem
from .._methods.roots.fixed_point import Anderson, Contraction, Iteration
from .._methods.roots.linearised import SystemProblem
from .._methods.roots.newton_krylov import NewtonKrylov
from .._protocol.status import is_success
from .._results.result import Result
from .._sizes import LARGEST_DENSE, LARGEST_FOR_DOGLEG, LARGEST_WITHOUT_KRYLOV
from .._staging.staging import staged
from .._tasks import pipeline
from .._tasks.choosing import Catalogue
from .._tasks.pipeline import SHARED, Inputs, MethodChoice, Schedule, Settings
from .keywords import entry_point
from .scipy_calls import FIXED_POINT, ROOT

ROOT_FINDERS = Catalogue(
    entry="root",
    methods={
        "newton": NewtonSystem,
        "hybrid": Dogleg,
        "broyden": Broyden,
        "newton-krylov": NewtonKrylov,
    },
    aliases={
        **dict.fromkeys(("hybr", "dogleg", "lm"), "hybrid"),
        **dict.fromkeys(("broyden1", "broyden2", "anderson", "diagbroyden"), "broyden"),
        **dict.fromkeys(("krylov", "df-sane", "linearmixing", "excitingmixing"), "newton-krylov"),
    },
    large="newton-krylov",
)
FIXED_POINT_METHODS = Catalogue(
    entry="fixed_point",
    methods={"iteration": Iteration, "anderson": Anderson},
    aliases={"picard": "iteration", "del2": "anderson"},
    large="anderson",
)


@entry_point(ROOT)
def root(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: MethodChoice = None,
    bounds: Any = None,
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
    """Solve the equations `fun(x, *args)` = 0.

    There may be more or fewer equations than variables. A local minimum of the residual that is
    not a root is a failure, `NOT_A_ROOT`. The result's `fun` is the residual, and its `jac` is
    the Jacobian on the flattened variables, if the method forms one.

    Args:
        fun: The residuals: an array or any pytree of arrays.
        x0: The start: any pytree of arrays and numbers, or a list of numbers.
        args: Further arguments of `fun`.
        method: A name or a method object. None picks "hybrid", or "newton-krylov" for a large
            square system.
        bounds: The box in which to look, in any form that `minimize` takes.
        jac_sparsity: Where the Jacobian has entries: a sparse or Boolean matrix, or "auto".
        stop: Tolerances and budgets. `gtol` is on the residual's largest entry, `ftol` on its norm.
        key: A PRNG key, for a random method of your own.
        jac: The Jacobian: a function like `fun`, "forward", "reverse" or "finite-difference".
        has_aux: Whether `fun` returns `(residuals, aux)`.
        fixed, history, callback, progress, schedule: As for `minimize`.

    Example:
        >>> result = jo.root(lambda v: [v[0] ** 2 + v[1] ** 2 - 25, v[0] - v[1] - 1], [5.0, 1.0])
        >>> print(np.asarray(result.x).round(3), result.success)
        [4. 3.] True
    """
    settings, inputs = pipeline.gather(convention=None, **locals())
    return staged(_solve_equations, (False, settings), inputs)


@entry_point(FIXED_POINT, (*SHARED, "callback", "fixed"))
def fixed_point(
    fun: Callable[..., Any], x0: PyTree, args: Any = (), *, jac: Derivative = None, **options: Any
) -> Result:
    """Solve x = `fun(x, *args)`. The result's `fun` is the residual, `fun(x, *args)` − x.

    Args:
        fun: The map, which returns a value shaped like `x0`.
        x0: The start: any pytree of arrays and numbers, or a list of numbers.
        args: Further arguments of `fun`.
        jac: The Jacobian of `fun`, for a method that uses one.
        **options: The keywords of `root`, but for `jac_sparsity`. `method` is "anderson",
            "iteration", or one of `root`'s method objects, such as `jo.NewtonKrylov()`. None is
            "anderson", after plain steps for as long as they converge fast, if there are more
            than ten variables. A `fixed` variable loses its equation too.

    Example:
        >>> result = jo.fixed_point(jnp.cos, 1.0)
        >>> print(f"{result.x:.4f}", result.success)
        0.7391 True
    """
    settings, inputs = pipeline.gather(x0, convention=None, fun=fun, args=args, jac=jac, **options)
    return staged(_solve_equations, (True, settings), inputs)


def _solve_equations(is_map: bool, settings: Settings, inputs: Inputs) -> Result:
    layout = pipeline.variables(settings, inputs)
    function, source, rows, eps = pipeline.residual_fields(settings, layout, inputs.x0, is_map)
    square = rows.size == layout.size
    if is_map:
        method = pipeline.choose_method(FIXED_POINT_METHODS, settings, inputs, layout, "anderson")
    else:
        most = LARGEST_FOR_DOGLEG if settings.jac_sparsity is None else LARGEST_DENSE
        default = "newton-krylov" if square and layout.size > most else "hybrid"
        method = pipeline.choose_method(ROOT_FINDERS, settings, inputs, layout, default)
    equations = (Equations if square else RectangularEquations)(function, source, rows, eps, is_map)
    dense = method.dense or not square or layout.size <= LARGEST_WITHOUT_KRYLOV
    check = RootCheck(method.safeguarded, dense, is_map)
    task = pipeline.make_task(equations, method, settings, inputs, layout, _result, check)
    # Plain steps go first, unless n is within Anderson's memory: then it is a full secant method.
    if is_map and pipeline.given_method(settings, inputs) is None and layout.size > Anderson.memory:
        task = task.replace(opening=Contraction())
    problem = SystemProblem(**vars(task.problem), surplus=rows.size - layout.size)
    task = task.replace(problem=problem.replace(pattern=source.pattern))
    return _result(pipeline.solve_task(task), task)


def _result(outcome: Outcome, task: Task) -> Result:
    layout, equations = pipeline.layout_of(task), task.formulation
    assert isinstance(equations, Equations)
    extras, jacobian = dict(outcome.extras), None
    if "jacobian_at" in extras:
        jacobian, at = extras.pop("jacobian_at")
        # After a failure the best point may be an earlier one, whose Jacobian is gone.
        known = is_success(outcome.status) | jnp.all(at == lax.stop_gradient(outcome.point.x))
        jacobian = jnp.where(known, jacobian, jnp.nan)
        if equations.is_map:
            jacobian += jnp.eye(layout.size, dtype=layout.dtype)
    outcome = outcome._replace(extras=extras)
    residuals = equations.rows.unflatten(outcome.point.value)
    return pipeline.make_result(outcome, layout, fun=residuals, jac=jacobian, goal="root")
