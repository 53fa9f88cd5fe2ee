"""`root_scalar` and `minimize_scalar`."""

from collections.abc import Callable
from typing import Any

from jax import Array

from .._engine.stop import Stop
from .._inputs.derivatives import Derivative
from .._inputs.scalar_points import read_points
from .._results.result import Result
from .._staging.staging import staged
from .._tasks.pipeline import SHARED, MethodChoice, Schedule, gather
from .._tasks.scalar_solve import solve_scalar
from .keywords import entry_point
from .scipy_calls import MINIMIZE_SCALAR, ROOT_SCALAR


@entry_point(ROOT_SCALAR)
def root_scalar(
    fun: Callable[..., Any],
    args: Any = (),
    *,
    bracket: Any = None,
    x0: Any = None,
    x1: Any = None,
    method: MethodChoice = None,
    bounds: Any = None,
    stop: Stop | None = None,
    key: Array | None = None,
    jac: Derivative = None,
    has_aux: bool = False,
    history: int = 0,
    progress: bool = False,
    schedule: Schedule = "auto",
) -> Result:
    """Find x with `fun(x, *args)` = 0, in one variable.

    If the bracket, the start or the function's value is an array, each element is a problem of
    its own, and every field of the result has that shape. The elements must not affect each
    other: for coupled equations use `root`.

    Args:
        fun: The function, written in JAX.
        args: Further arguments of `fun`.
        bracket: Two points, in either order, between which the sign changes. It is never left.
        x0: A start. Without a bracket, a bracketing method searches outwards from it.
        x1: A second point, for the secant method or as the first stride of the search.
        method: A name or a method object. None picks "chandrupatla" if there is a bracket,
            and else "hybrid" (with secant steps if there is an `x1`).
        bounds: `(lower, upper)` or a `Bounds`, to keep a search from `x0` inside.
        stop: Tolerances and budgets. `gtol` and `ftol` are on |fun|.
        key: Unused by the built-in methods.
        jac: The derivative: a function like `fun`, "forward", "reverse" or "finite-difference".
        has_aux: Whether `fun` returns `(value, aux)`.
        history: How many of the first steps to keep in `result.history`.
        progress: Whether to show a progress bar.
        schedule: How to run a batch: "auto", "lockstep", "sequential" or a block size.

    Example:
        >>> result = jo.root_scalar(lambda x: x**2 - jnp.array([4.0, 9.0]), bracket=(0, 5))
        >>> print(np.asarray(result.x).round(4), result.success)
        [2. 3.] [ True  True]
    """
    return _solve("root_scalar", **locals())


@entry_point(MINIMIZE_SCALAR, SHARED)
def minimize_scalar(
    fun: Callable[..., Any],
    args: Any = (),
    *,
    bracket: Any = None,
    x0: Any = None,
    x1: Any = None,
    bounds: Any = None,
    jac: Derivative = None,
    hess: Derivative = None,
    **options: Any,
) -> Result:
    """Find a local minimum of `fun(x, *args)`, in one variable.

    Arrays are solved elementwise, as by `root_scalar`. Values alone place a minimum to about
    half the digits; "secant" and "newton" use the derivative and give them all.

    Args:
        fun: The objective, written in JAX.
        args: Further arguments of `fun`.
        bracket: The two ends of the interval to search, in either order, or `(a, x0, b)`. It is
            never left, and the minimum may lie on an end.
        x0: A start, which overrides a bracket's middle. Without a bracket the search expands from
            it; the default is 0.
        x1: A second point, for the secant method or as the first stride of the search.
        bounds: `(lower, upper)` or a `Bounds`. With no `x0` it is the bracket.
        jac: The derivative: a function like `fun`, "forward", "reverse" or "finite-difference".
        hess: The second derivative, in the same forms.
        **options: `method` (None picks "brent"), `stop`, `has_aux`, `history`, `progress` and
            `schedule`, as for `root_scalar`.

    Example:
        >>> result = jo.minimize_scalar(lambda x: (x - 2) ** 2, bracket=(0, 5))
        >>> print(np.asarray(result.x).round(3), result.success)
        2.0 True
    """
    if bracket is None and x0 is None and bounds is None:
        x0 = 0.0
    options |= {"fun": fun, "args": args, "jac": jac, "hess": hess}
    return _solve("minimize_scalar", bracket, x0, x1, bounds, **options)


def _solve(entry: str, bracket: Any, x0: Any, x1: Any, bounds: Any, **shared: Any) -> Result:
    settings, inputs = gather(read_points(entry, bracket, x0, x1, bounds), **shared)
    return staged(solve_scalar, ("root" if entry == "root_scalar" else "minimum", settings), inputs)
