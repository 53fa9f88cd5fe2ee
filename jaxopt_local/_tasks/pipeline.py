"""The steps that every entry point takes, before and inside its compiled program."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._convergence.check import Check
from .._engine.observer import Callback, Observer
from .._engine.stop import Stop, counting_calls, has_tolerances, in_working_types, with_budgets
from .._engine.task import Outcome, Task
from .._engine.vmap.batching import SCHEDULES
from .._formulations.losses import LOSSES
from .._formulations.residuals import trace_residuals
from .._inputs.bounds import Bounds, Convention, flat_box, read_bounds
from .._inputs.constraints import Read, read_constraints, read_multipliers
from .._inputs.data import refuse_lost_args
from .._inputs.derivatives import DIFFERENCE_NAMES, Derivative, Source
from .._inputs.fallbacks import as_tuple
from .._inputs.fixed import Fixed, read_fixed
from .._inputs.layout import Layout, as_arrays
from .._inputs.sparsity import Sparsity, read_sparsity
from .._inputs.terms import Terms, read_terms, refuse_coupled_bounds
from .._inputs.warning import warn
from .._jax import control
from .._jax.memory import is_too_large
from .._jax.struct import PyTree
from .._methods.halting import Watched
from .._protocol.method import Method
from .._protocol.problem import Problem
from .._protocol.status import is_success
from .._results.result import Result
from .._staging.sharing import shared
from .._staging.tracing import Traced
from .choosing import Catalogue
from .sparse import solve_with_pattern
from .wrapped import Describe

MethodChoice = Method | str | None
Schedule = str | int

# The keywords that every entry point hands to `gather`. Only some take the others.
SHARED = ("method", "bounds", "stop", "key", "has_aux", "history", "progress", "schedule")
# From each of these, as the user writes it, to its form in `Settings`. That form passes unchanged.
READERS: dict[str, Callable[[Any], Any]] = {
    "constraints": read_constraints,
    "prox": read_terms,
    "fixed": read_fixed,
    "jac_sparsity": read_sparsity,
    "hess_sparsity": partial(read_sparsity, name="hess_sparsity"),
}
_HESSIANS = ("forward", "reverse", *DIFFERENCE_NAMES)


class Settings(NamedTuple):
    """The arguments that shape the compiled program. Arrays among them are still traced."""

    fun: Any = None
    args: tuple[Any, ...] = ()
    jac: Derivative = None
    hess: Derivative = None
    has_aux: bool = False
    method: Any = None  # A name or a class; None if it is an object, which is among the inputs.
    history: int = 0
    progress: bool = False
    schedule: Schedule = "auto"
    callback: Callback | None = None
    constraints: tuple[Read, ...] = ()
    prox: Terms | None = None
    fixed: Fixed | None = None
    jac_sparsity: Sparsity | None = None
    hess_sparsity: Sparsity | None = None
    loss: str = "linear"
    cov: str | None = None
    intervals: str | None = None


class Inputs(NamedTuple):
    """The arguments that are traced."""

    x0: PyTree
    bounds: Bounds | None
    stop: Stop | None
    key: Array | None
    method: Method | None
    multipliers: list[PyTree] | None
    f_scale: Array | None  # None if the loss has no use for it.
    miss: Array | None  # 1 − level, if there are to be intervals.


def gather(
    x0: PyTree, name: str = "x0", convention: Convention = "pairs", **given: Any
) -> tuple[Settings, Inputs]:
    """Check the arguments that entry points share, and sort them into static and traced ones."""
    for role in given.keys() & {"fun", "model", "loglik"}:
        given |= {"fun": given[role], "args": read_call(given[role], given.get("args", ()), role)}
    x0, stop = as_arrays(x0, name), given.get("stop")
    if stop is not None and not isinstance(stop, Stop):
        raise TypeError(f"stop must be a jo.Stop, such as jo.Stop(max_steps=100), not {stop!r}.")
    method = given.pop("method") if isinstance(given.get("method"), Method) else None
    settings = _read(Settings(**{key: given[key] for key in given.keys() & Settings._fields}))
    _refuse_combinations(settings)
    box = read_bounds(given.get("bounds"), x0, convention)
    if settings.prox is not None and box is not None:
        refuse_coupled_bounds(settings.prox, box, x0)
    warm = read_multipliers(given.get("multipliers"), settings.constraints)
    f_scale = _read_scale(settings.loss, given["f_scale"]) if "f_scale" in given else None
    miss = _read_miss(settings, given["level"]) if "level" in given else None
    return settings, Inputs(x0, box, stop, read_key(given.get("key")), method, warm, f_scale, miss)


def _read(given: Settings) -> Settings:
    """The settings as the user gave them, checked and in the forms that their types name."""
    history, schedule, callback, hess = given.history, given.schedule, given.callback, given.hess
    if isinstance(history, bool) or not isinstance(history, (int, np.integer)) or history < 0:
        raise ValueError(f"history must be the number of steps to keep, not {history!r}.")
    if schedule not in SCHEDULES and not (isinstance(schedule, int) and schedule > 0):
        raise ValueError(f"schedule must be a block size or one of {SCHEDULES}, not {schedule!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")
    if not (hess is None or callable(hess) or (isinstance(hess, str) and hess in _HESSIANS)):
        warn(f"hess should be a function, None or one of {_HESSIANS}, not {hess!r}.")
    return given._replace(
        history=int(history),
        callback=None if callback is None else Callback(callback),
        **{name: read(getattr(given, name)) for name, read in READERS.items()},
    )


def _refuse_combinations(settings: Settings) -> None:
    if settings.prox is not None and settings.constraints:
        raise ValueError(
            "prox does not combine with constraints. Write the set as a constraint too, or |x| as "
            "a further variable that bounds x."
        )
    if settings.hess_sparsity is not None and not settings.constraints:
        raise ValueError("hess_sparsity is for problems with constraints. Leave it out.")
    if settings.jac_sparsity is not None and (settings.prox is not None or settings.constraints):
        other = "constraints" if settings.constraints else "prox"
        raise ValueError(f"jac_sparsity does not combine with {other}. Leave it out.")


def _read_scale(loss: Any, f_scale: Any) -> Any:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"loss must be one of {LOSSES}, not {loss!r}.")
    if not _is_between(f_scale, 0, np.inf):
        raise ValueError(f"f_scale must be one positive number, not {f_scale!r}.")
    return None if loss == "linear" else f_scale


def _read_miss(settings: Settings, level: Any) -> Any:
    for name, choice in (("cov", "sandwich"), ("intervals", "profile")):
        given = getattr(settings, name)
        if given is not None and not (isinstance(given, str) and given == choice):
            raise ValueError(f"{name} must be {choice!r} or None, not {given!r}.")
        if given is not None and settings.prox is not None:
            raise ValueError(f"A fit with prox has no standard errors. Leave {name} out.")
    if not _is_between(level, 0, 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return None if settings.intervals is None else 1 - level


def _is_between(number: Any, lower: float, upper: float) -> bool:
    """Whether it is one number, and as far as is known yet, in the open interval."""
    is_number = np.ndim(number) == 0 and not isinstance(number, str | None)
    return is_number and (isinstance(number, jax.core.Tracer) or lower < number < upper)


def read_call(fun: Any, args: Any, name: str = "fun") -> tuple[Any, ...]:
    """Check the function, and return `args` as a tuple."""
    if not callable(fun):
        raise TypeError(
            f"{name} must be a function, not a {type(fun).__name__}. The function comes first, "
            "then the start."
        )
    args = as_tuple(fun, args)
    refuse_lost_args(args)
    return args


def read_key(key: Any) -> Array | None:
    if key is None:
        return None
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype == np.uint32 and shape in ((2,), (4,)):
        is_default = (shape == (4,)) == ("rbg" in jax.config.jax_default_prng_impl)
        other = "threefry2x32" if shape == (2,) else "rbg"
        return jax.random.wrap_key_data(key, impl=None if is_default else other)
    raise TypeError(f"key must be one JAX PRNG key, such as jax.random.key(0), not {key!r}.")


def variables(
    settings: Settings, inputs: Inputs, name: str = "x0", aliases: tuple[str, ...] | None = None
) -> Layout:
    """The layout of the start without its fixed entries. `aliases` are further names for those."""
    layout = Layout.of(inputs.x0, name)
    return layout if settings.fixed is None else settings.fixed.applied(layout, inputs.x0, aliases)


def residual_fields(
    settings: Settings, layout: Layout, x0: PyTree, fixed_point: bool = False
) -> tuple[Traced, Source, Layout, float]:
    """`trace_residuals` of the user's function, with any pattern of its Jacobian."""
    x0 = layout.flatten(x0)
    function, source, rows, eps = trace_residuals(
        settings.fun, settings.args, layout, x0,
        jac=settings.jac, has_aux=settings.has_aux, fixed_point=fixed_point,
    )  # fmt: skip
    if (sparsity := settings.jac_sparsity) is not None:
        source = source.replace(pattern=sparsity.pattern(function, x0, rows.size, layout))
    return function, source, rows, eps


def layout_of(task: Task) -> Layout:
    """The layout that gives back the user's x, fixed entries included."""
    return task.problem.layout._replace(held=task.problem.held)


def given_method(settings: Settings, inputs: Inputs) -> Any:
    """The `method` argument as it was passed."""
    return settings.method if inputs.method is None else inputs.method


def choose_method(
    catalogue: Catalogue, settings: Settings, inputs: Inputs, layout: Layout, default: str | Method
) -> Method:
    """The method to use, checked against the problem, with its options in the working dtype."""
    given = given_method(settings, inputs)
    method = catalogue.choose(default if given is None else given)
    name = type(method).__name__
    if method.random and inputs.key is None:
        raise ValueError(f"{name} is a random method and needs a key: pass key=jax.random.key(0).")
    if inputs.bounds is not None and not method.bounded:
        raise ValueError(f"{name} cannot honour bounds. Leave method out, or drop the bounds.")
    if method.dense and is_too_large(layout.size, layout.size, layout.dtype):
        raise ValueError(
            f"method {name} stores {layout.size:,} by {layout.size:,} matrices, which would not "
            f"fit in memory. Use method={catalogue.large!r}."
        )
    return jax.tree.map(lambda option: jnp.asarray(option).astype(layout.dtype), method)


def make_task(
    formulation: Any,
    method: Method,
    settings: Settings,
    inputs: Inputs,
    layout: Layout,
    describe: Describe,
    check: Check | None = None,
    max_steps: int | None = None,
) -> Task:
    """The task on flat vectors. `describe` makes the result that a callback is shown."""
    stop = inputs.stop or Stop()
    if stop.gtol is not None and method.order == 0 and formulation.stationary:
        raise ValueError(
            f"{type(method).__name__} has no gradient, so gtol can never be met. Use xtol or ftol."
        )
    box = flat_box(inputs.bounds, layout, inputs.x0)
    x0 = layout.flatten(inputs.x0)
    x0 = x0 if box is None else box.project(x0)
    key = inputs.key if method.random else None
    plain, eps = layout._replace(held=None), max(layout.eps, formulation.eps)
    problem = Problem(
        x0, box, key, eps, not has_tolerances(stop), plain, held=layout.held, _checked=stop.check
    )
    if check and not method._halts and method.order == 0 and _is_population(method, problem):
        check = None  # A population has no single iterate to watch, so it gives its own verdict.
    stop = in_working_types(stop, layout.dtype, max_steps or method.default_max_steps(layout.size))
    task = Task(
        formulation,
        problem,
        method if check is None or method._halts else Watched(method),
        counting_calls(stop, formulation.cost(problem, method.order).evaluation),
        settings.history,
        settings.schedule,
        settings.progress,
        check if stop.check else None,
        observer=Observer(settings.callback.function, describe) if settings.callback else None,
    )
    x0 = control.vary(x0, control.varying_axes(task))
    return task.replace(problem=task.problem.replace(x0=x0))


def solve_task(task: Task) -> Outcome:
    """The outcome, by a solve that is not traced again for a new closure of the same code."""
    return shared(solve_with_pattern)(task)


def solve_sparing(task: Task, calls: Array | int) -> Outcome:
    """The outcome, where the budget and the count include `calls` that are made elsewhere."""
    if task.stop.max_evals is not None:
        task = task.replace(stop=with_budgets(task.stop, max_evals=task.stop.max_evals - calls))
    outcome = solve_with_pattern(task)
    return outcome._replace(nfev=outcome.nfev + calls)


def _is_population(method: Method, problem: Problem) -> bool:
    return jax.eval_shape(lambda: method.init(problem).trial).ndim > problem.x0.ndim


def make_result(outcome: Outcome, layout: Layout, **fields: Any) -> Result:
    """The result of an outcome, given its `fun`, `jac` and `goal`."""
    history = outcome.history
    if history is not None:
        history = history.replace(x=layout.unflatten(history.x), x0=layout.unflatten(history.x0))
    return Result(
        x=layout.unflatten(outcome.point.x),
        success=is_success(outcome.status),
        status=outcome.status,
        nit=outcome.nit,
        nfev=outcome.nfev,
        njev=outcome.njev,
        aux=outcome.point.aux,
        history=history,
        extras=outcome.extras or None,
        **fields,
    )
