"""`curve_fit`."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._engine.stop import Stop
from .._engine.task import Task
from .._formulations.objective import split_aux
from .._inputs.data import Data, by_set, read_data
from .._inputs.derivatives import Derivative
from .._inputs.layout import Layout
from .._inputs.observations import Observations, is_observations, prepare, total
from .._jax.struct import PyTree
from .._methods.least_squares.levenberg_marquardt import LevenbergMarquardt
from .._results.fit_result import FitResult
from .._staging.sharing import shared
from .._staging.staging import staged
from .._staging.tracing import call
from .._tasks import pipeline
from .._tasks.curve_statistics import curve_statistics
from .._tasks.intervals import Profiles, for_profiles
from .._tasks.pipeline import Inputs, MethodChoice, Schedule, Settings
from .._tasks.wrapped import result_of
from .keywords import entry_point
from .least_squares import solve_squares, squares_result, squares_task
from .scipy_calls import CURVE_FIT


@entry_point(CURVE_FIT)
def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: PyTree = None,
    *,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    cov: str | None = None,
    intervals: str | None = None,
    level: ArrayLike = 0.95,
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
) -> FitResult:
    """Fit `model` to data by least squares, with the covariance of the estimates.

    The result is that of `least_squares` for the residuals (model − ydata) / sigma, with `cov`,
    `stderr` and `summary()`. It unpacks as `popt, pcov`, and can be batched over, and
    differentiated by, the data.

    Args:
        model: Called as `model(xdata, *p)`; as `model(xdata, **p)` if `p0` is a dict; and as
            `model(xdata, p)` if it is one number or another pytree. It returns `ydata`'s shape.
        xdata: An array, a list or a pandas column; or a tuple, a dict or a data frame of them.
            Integers become floats, except in a dict or a data frame.
        ydata: The values to fit, of any shape, real or complex. Several data sets, of any lengths,
            are a dict or another pytree, which the model's value, `jac` and `sigma` then match.
        p0: The start. None is SciPy's: ones, or a point inside the bounds.
        sigma: The noise in `ydata`: its standard deviation, one for all points or one for each,
            or its covariance matrix. A point whose sigma is infinite is left out.
        absolute_sigma: Whether `sigma` is the true size of the noise. If not, it gives relative
            weights, and the size is estimated from the residuals.
        nan_policy: "raise" makes NaN in the data an error, or where they are traced, the status
            `NON_FINITE`. "omit" leaves such points out.
        loss: A robust loss, as for `least_squares`.
        f_scale: The size of weighted residual at which it sets in.
        cov: "sandwich" gives errors that hold under a robust loss, and for unequal noise.
        intervals: "profile" adds confidence intervals that follow the cost itself, and not its
            curvature at the estimate.
        level: Their coverage.
        method: "lm" (the default), "gauss-newton", or a method object.
        jac_sparsity: Where the Jacobian has entries: a sparse or Boolean matrix, or "auto".
        jac: The model's Jacobian: a function called like it that returns a row for each point;
            or "forward", "reverse" or "finite-difference".
        has_aux: Whether `model` returns `(values, aux)`.
        bounds, constraints, multipliers, prox, fixed: As for `minimize`.
        stop, key, history, callback, progress, schedule: As for `minimize`.

    Example:
        >>> def decay(t, height, rate):
        ...     return height * jnp.exp(-rate * t)
        >>> fit = jo.curve_fit(decay, [0, 1, 2, 3], [4.1, 1.9, 1.0, 0.6], [1.0, 1.0])
        >>> print(f"rate = {fit.x[1]:.2f} ± {fit.stderr[1]:.2f}")
        rate = 0.71 ± 0.04
    """
    settings, inputs = pipeline.gather(p0, "p0", "sides", **locals())

    def predict(xdata: Any) -> Array:
        layout = Layout.of(inputs.x0, "p0")
        start = layout.unflatten(layout.flatten(inputs.x0))
        return jnp.asarray(split_aux(call("model", _predict, start, (model, xdata)), has_aux)[0])

    data = read_data(xdata, ydata, sigma, nan_policy, predict)
    return staged(_curve_fit, (data, bool(absolute_sigma), nan_policy == "omit", settings), inputs)


def call_model(model: Callable[..., Any], xdata: Any, parameters: PyTree) -> Any:
    """Call `model` as `curve_fit` does."""
    positional, keywords = _spread(parameters)
    return model(xdata, *positional, **keywords)


def _spread(parameters: PyTree) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if isinstance(parameters, dict):
        return (), parameters
    if isinstance(parameters, list | tuple) or getattr(parameters, "ndim", 0) > 0:
        return tuple(parameters), {}
    return (parameters,), {}


def _curve_fit(
    data: Data, absolute_sigma: bool, omit: bool, settings: Settings, inputs: Inputs
) -> FitResult:
    names = parameter_names(settings.fun, inputs.x0)
    xdata, sets = prepare(data, Layout.of(inputs.x0, "p0"), omit)
    jac = Partial(_jacobian, settings.jac, xdata, sets) if callable(settings.jac) else settings.jac
    residuals = Partial(_residuals, settings.fun, xdata, sets, settings.has_aux)
    settings = settings._replace(fun=residuals, jac=jac)
    task = partial(squares_task, pipeline.variables(settings, inputs, "p0", names))
    # From a start this near, the halt of a method that factorises J needs no check.
    method, check = LevenbergMarquardt("jacobian"), bool(settings.constraints)
    profiles = for_profiles(task, settings, inputs, method, check)
    solve = shared(_fit, absolute_sigma, settings.cov == "sandwich")
    fit = solve(task(settings, inputs), jax.tree.leaves(sets, is_observations), profiles)
    return fit.replace(_names=names)


def _fit(
    absolute: bool, sandwich: bool, task: Task, sets: list[Observations], profiles: Profiles
) -> FitResult:
    trivial_cost = total(one.trivial_cost().astype(task.problem.dtype) for one in sets)
    task = task.replace(problem=task.problem.replace(trivial_cost=trivial_cost))
    outcome = solve_squares(task)
    result = result_of(squares_result, outcome, task)
    return curve_statistics(result, outcome, task, sets, absolute, sandwich, profiles)


def _residuals(
    model: Callable[..., Any], xdata: Any, sets: PyTree, has_aux: bool, parameters: PyTree
) -> Any:
    def of_set(key: str, observed: Observations, values: Any) -> Array:
        if isinstance(values, dict):
            raise ValueError(
                f"The model returns a dict, but ydata{key} is one array. For several data sets, "
                "give a dict as ydata too, such as dict(frame)."
            )
        values, y = jnp.asarray(values), observed.y
        if values.shape not in ((), y.shape):
            shapes = jax.tree.map(np.shape, xdata)
            raise ValueError(
                f"xdata and ydata do not match: for xdata of shape {shapes} the model returns "
                f"shape {values.shape}, but ydata{key} has shape {y.shape}. Each point needs one "
                "value."
            )
        dtype = np.result_type(values.dtype, y.dtype)
        misses = (values.astype(dtype) - y.astype(dtype)).reshape(-1, 1)
        return observed.whitened(misses).reshape(y.shape)

    values, aux = split_aux(call("model", _predict, parameters, (model, xdata)), has_aux)
    observed, structure = jax.tree.flatten(sets, is_observations)
    keys = (jax.tree_util.keystr(p) for p, _ in jax.tree.leaves_with_path(sets, is_observations))
    parts = map(of_set, keys, observed, by_set(structure, values, "the model's value"))
    residuals = jax.tree.unflatten(structure, parts)
    return (residuals, aux) if has_aux else residuals


def _jacobian(jac: Callable[..., Any], xdata: Any, sets: PyTree, parameters: PyTree) -> Array:
    """The supplied Jacobian, weighted. For each data set it is one matrix, or blocks of columns."""

    def of_set(observed: Observations, given: PyTree) -> Array:
        blocks, y = jax.tree.leaves(given), observed.y
        if not all(b.shape[: y.ndim] == y.shape or b.shape[:1] == (y.size,) for b in blocks):
            raise ValueError(
                f"jac must return a row for each of the {y.size} points and a column for each "
                f"parameter, not shape {', '.join(str(block.shape) for block in blocks)}."
            )
        dtype = np.result_type(y.dtype, *(block.dtype for block in blocks))
        return observed.whitened(jnp.hstack([b.astype(dtype).reshape(y.size, -1) for b in blocks]))

    given = call("jac", _predict, parameters, (jac, xdata))
    observed, structure = jax.tree.flatten(sets, is_observations)
    parts = list(map(of_set, observed, by_set(structure, given, "the value of jac")))
    return jnp.vstack(parts, dtype=np.result_type(*(part.dtype for part in parts)))


def _predict(parameters: PyTree, model: Callable[..., Any], xdata: Any) -> Any:
    return call_model(model, xdata, parameters)


def parameter_names(model: Callable[..., Any], p0: PyTree) -> tuple[str, ...] | None:
    """Check that the model takes `p0`. Returns its names for them, if `p0` has none."""
    positional, keywords = _spread(p0)
    try:
        signature = inspect.signature(model, follow_wrapped=False)
    except (TypeError, ValueError):
        return None
    try:
        bound = signature.bind(None, *positional, **keywords)
    except TypeError as error:
        given = (
            f"**p with the keys {list(keywords)}" if keywords else f"{len(positional)} parameters"
        )
        raise TypeError(
            f"p0 does not suit the model{signature}, which is called with xdata and then {given}: "
            f"{error}. To pass one vector, give p0=(vector,)."
        ) from None
    names = tuple(bound.arguments)[1:]
    numbers = all(
        isinstance(p, jax.Array) and p.shape == () and p.dtype.kind != "c" for p in positional
    )
    return names if numbers and positional and len(names) == len(positional) else None
