"""The steps that every entry point takes, before and inside its compiled program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._convergence.check import Check
from .._engine.jvp import implicit
from .._engine.observer import Callback, Observer
from .._engine.stop import Stop, counting_calls, has_tolerances, in_working_types
from .._engine.task import Outcome, Task
from .._engine.vmap.batching import SCHEDULES
from .._inputs.bounds import Bounds, Convention, flat_box, read_bounds
from .._inputs.constraints import Read, read_constraints, read_multipliers
from .._inputs.data import refuse_lost_args
from .._inputs.fallbacks import as_tuple
from .._inputs.fixed import Fixed, read_fixed
from .._inputs.layout import Layout, as_arrays
from .._inputs.sparsity import Sparsity, read_sparsity
from .._inputs.terms import Terms, read_terms, refuse_coupled_bounds
from .._jax import control
from .._jax.memory import is_too_large
from .._jax.struct import PyTree
from .._methods.halting import Watched
from .._protocol.method import Method
from .._protocol.problem import Problem
from .._protocol.status import is_success
from .._results.result import Result
from .._staging.sharing import shared
from .choosing import Catalogue

MethodChoice = Method | str | None
Schedule = str | int

# The keywords that every entry point hands to `gather`. Only some take the others.
SHARED = ("method", "bounds", "stop", "key", "has_aux", "history", "progress", "schedule")


class Settings(NamedTuple):
    """The arguments that shape the compiled program."""

    method: Any  # A name or a class; None if it is an object, which is among the inputs.
    has_aux: bool
    history: int
    progress: bool
    schedule: Schedule
    callback: Callback | None
    constraints: tuple[Read, ...]
    prox: Terms | None
    fixed: Fixed | None
    sparsity: Sparsity | None
    hess_sparsity: Sparsity | None


class Inputs(NamedTuple):
    """The arguments that are traced."""

    x0: PyTree
    bounds: Bounds | None
    stop: Stop | None
    key: Array | None
    method: Method | None
    multipliers: list[PyTree] | None = None


def shared_keywords(arguments: dict[str, Any]) -> dict[str, Any]:
    """Those among an entry point's `arguments` that `gather` reads."""
    return {name: arguments[name] for name in gather.__kwdefaults__ or () if name in arguments}


def gather(
    x0: PyTree,
    *,
    method: Any = None,
    bounds: Any = None,
    stop: Stop | None = None,
    key: Array | None = None,
    has_aux: bool = False,
    history: int = 0,
    progress: bool = False,
    schedule: Schedule = "auto",
    callback: Callable[..., Any] | None = None,
    constraints: Any = None,
    multipliers: Any = None,
    prox: Any = None,
    fixed: Any = None,
    jac_sparsity: Any = None,
    hess_sparsity: Any = None,
    name: str = "x0",
    convention: Convention = "pairs",
) -> tuple[Settings, Inputs]:
    """Check the shared arguments, and sort them into static and traced ones."""
    x0 = as_arrays(x0, name)
    if stop is not None and not isinstance(stop, Stop):
        raise TypeError(f"stop must be a jo.Stop, such as jo.Stop(max_steps=100), not {stop!r}.")
    if isinstance(history, bool) or not isinstance(history, (int, np.integer)) or history < 0:
        raise ValueError(f"history must be the number of steps to keep, not {history!r}.")
    if schedule not in SCHEDULES and not (isinstance(schedule, int) and schedule > 0):
        raise ValueError(f"schedule must be a block size or one of {SCHEDULES}, not {schedule!r}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}.")
    is_object = isinstance(method, Method)
    settings = Settings(
        None if is_object else method,
        has_aux,
        int(history),
        progress,
        schedule,
        None if callback is None else Callback(callback),
        read_constraints(constraints),
        read_terms(prox),
        read_fixed(fixed),
        read_sparsity(jac_sparsity),
        read_sparsity(hess_sparsity, "hess_sparsity"),
    )
    _refuse_combinations(settings)
    box = read_bounds(bounds, x0, convention)
    if settings.prox is not None and box is not None:
        refuse_coupled_bounds(settings.prox, box, x0)
    warm = read_multipliers(multipliers, settings.constraints)
    return settings, Inputs(x0, box, stop, read_key(key), method if is_object else None, warm)


def _refuse_combinations(settings: Settings) -> None:
    if settings.prox is not None and settings.constraints:
        raise ValueError(
            "prox does not combine with constraints. Write the set as a constraint too, or |x| as "
            "a further variable that bounds x."
        )
    if settings.hess_sparsity is not None and not settings.constraints:
        raise ValueError("hess_sparsity is for problems with constraints. Leave it out.")
    if settings.sparsity is not None and (settings.prox is not None or settings.constraints):
        other = "constraints" if settings.constraints else "prox"
        raise ValueError(f"jac_sparsity does not combine with {other}. Leave it out.")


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
    describe: Callable[[Outcome, Task], Result],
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
    needs_watching = check is not None and not method._halts
    if needs_watching and method.order == 0 and _is_population(method, problem):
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
    """`implicit.solve`, not traced again for a new closure of the same code."""
    return shared(implicit.solve)(task)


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
