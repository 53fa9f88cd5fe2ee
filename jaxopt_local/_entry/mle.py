"""`mle`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from .._engine.stop import Stop
from .._engine.task import Outcome, Task
from .._formulations.objective import Objective, flat_matrix, split_aux, trace_objective
from .._formulations.residuals import VectorFunction
from .._inputs.derivatives import Derivative, Source
from .._inputs.layout import Layout
from .._jax.struct import PyTree
from .._linalg.dense import covariance
from .._linalg.dense.singular import NEIGHBOURS, Factors, factorise
from .._methods.least_squares.fisher_scoring import FisherScoring
from .._protocol.method import Point
from .._protocol.problem import Problem
from .._results.fit_result import FitResult, adjustable, fit_result
from .._sizes import LARGEST_DENSE, MOST_PARAMETERS
from .._staging.sharing import shared
from .._staging.staging import staged
from .._staging.tracing import Traced, call, trace
from .._tasks import pipeline
from .._tasks.choosing import Catalogue
from .._tasks.constrained import is_constrained
from .._tasks.constrained_errors import likelihood_covariance
from .._tasks.intervals import Profiles, for_profiles, with_intervals
from .._tasks.minimisers import MINIMISERS, default_minimiser, minimum_check
from .._tasks.pipeline import Inputs, MethodChoice, Schedule, Settings
from .._tasks.wrapped import result_of
from .keywords import entry_point
from .minimize import DESCRIBE, signed_task
from .scipy_calls import MLE

LIKELIHOOD_MAXIMISERS = Catalogue(
    entry="mle",
    methods={"fisher-scoring": FisherScoring, **MINIMISERS.methods},
    aliases={"scoring": "fisher-scoring", **MINIMISERS.aliases},
    large=MINIMISERS.large,
    borrows=(MINIMISERS.entry,),
)


@entry_point(MLE)
def mle(
    loglik: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    information: Callable[..., Any] | None = None,
    cov: str | None = None,
    intervals: str | None = None,
    level: ArrayLike = 0.95,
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
    has_aux: bool = False,
    history: int = 0,
    callback: Callable[..., Any] | None = None,
    progress: bool = False,
    schedule: Schedule = "auto",
) -> FitResult:
    """Maximise the log-likelihood `loglik(x, *args)`, with the covariance of the estimates.

    The result is that of `maximize`, with `cov`, `stderr` and `summary()`. The covariance is the
    inverse of `information`, or else of the observed information: minus the Hessian. The calls
    that it takes are among `nfev`, and are set aside from `max_evals`. They and the call at `x0`
    are made however small that is.

    Args:
        loglik: The log-likelihood of all the data, or a vector with that of each observation.
        x0: The start: any pytree of arrays and numbers, or a list of numbers.
        args: Further arguments of `loglik`, such as the data.
        information: The expected Fisher information, called like `loglik`: a number for one
            parameter, else a matrix in the order of `cov`, or the blocks of `jax.hessian`.
        cov: "sandwich" gives errors that hold even if the likelihood has the wrong shape. It needs
            the vector, and its entries must be independent.
        intervals: "profile" adds confidence intervals that follow the likelihood itself, and not
            its curvature at the estimate.
        level: Their coverage.
        method: "fisher-scoring", the default given `information`, or any method of `minimize`.
        jac: The score of all the data: a function called like `loglik`, "forward", "reverse" or
            "finite-difference".
        hess: The Hessian of `loglik`, in the same forms.
        has_aux: Whether `loglik` returns `(value, aux)`.
        bounds, constraints, multipliers, prox, fixed: As for `minimize`.
        stop, key, history, callback, progress, schedule: As for `minimize`.

    Example:
        >>> def loglik(rate, waits):
        ...     return jnp.sum(jnp.log(rate) - rate * waits)
        >>> fit = jo.mle(loglik, 1.0, (jnp.array([0.2, 0.9, 0.4, 0.5]),))
        >>> print(f"{fit.x:.2f} ± {fit.stderr:.2f}")
        2.00 ± 1.00
    """
    settings, inputs = pipeline.gather(**locals())
    if information is not None and not callable(information):
        raise TypeError(
            "information must be a function, called as information(x, *args), not a "
            f"{type(information).__name__}."
        )
    return staged(_mle, (information, settings), inputs)


def _mle(information: Callable[..., Any] | None, settings: Settings, inputs: Inputs) -> FitResult:
    layout = pipeline.variables(settings, inputs)
    terms = None if settings.cov is None else _terms(settings, layout, inputs.x0)
    settings = settings._replace(fun=Partial(_total, settings.fun, settings.has_aux))
    maximum = partial(signed_task, -1)
    if settings.prox is not None:
        task = maximum(settings, inputs)
        return fit_result(DESCRIBE[-1](pipeline.solve_task(task), task), task.problem, None, None)
    x0, profiles = layout.flatten(inputs.x0), for_profiles(maximum, settings, inputs, None, True)
    expected = None if information is None else _expected(information, settings.args, layout, x0)
    if is_constrained(settings, inputs):
        return shared(_fit)(maximum(settings, inputs), None, expected, terms, profiles)
    default = default_minimiser(layout.size) if expected is None else "fisher-scoring"
    method = pipeline.choose_method(LIKELIHOOD_MAXIMISERS, settings, inputs, layout, default)
    # Minus the log-likelihood, with the information as its Hessian.
    informed = trace_objective(
        settings.fun, settings.args, layout, x0, sign=-1, jac=settings.jac, hess=settings.hess,
        has_aux=settings.has_aux, order=2 if expected is None else 1,
    )  # fmt: skip
    if expected is not None:
        informed = informed.replace(hess=Source(supplied=expected))
    if "minimize" in method.solves:
        task = maximum(settings, inputs._replace(method=method))
    elif expected is not None:
        check = minimum_check(method, informed.jac)
        task = pipeline.make_task(informed, method, settings, inputs, layout, DESCRIBE[-1], check)
    else:
        raise ValueError(
            f"{type(method).__name__} needs information=, the expected Fisher information. Give "
            "it, or leave method out."
        )
    return shared(_fit)(task, informed, expected, terms, profiles)


def _total(loglik: Callable[..., Any], has_aux: bool, x: PyTree, *args: Any) -> Any:
    """`loglik`, summed over the observations if it has one entry for each."""
    value, aux = split_aux(loglik(x, *args), has_aux)
    if isinstance(value, dict) or (getattr(value, "ndim", 0) > 1 and value.size > 1):
        raise ValueError(
            "loglik must return a scalar, or a vector with an entry for each observation, not "
            f"shape {jax.tree.map(jnp.shape, value)}."
        )
    value = jnp.sum(value) if getattr(value, "ndim", 0) == 1 else value
    return (value, aux) if has_aux else value


def _terms(settings: Settings, layout: Layout, x0: PyTree) -> VectorFunction:
    """The log-likelihood of each observation. A supplied score is only that of their sum."""
    settings = settings._replace(jac=None) if callable(settings.jac) else settings
    terms = VectorFunction(*pipeline.residual_fields(settings, layout, x0))
    if terms.rows.size <= layout.size:
        raise ValueError(
            "cov='sandwich' needs the log-likelihood of each observation, and more of them than "
            "parameters. Let loglik return that vector, without summing it."
        )
    return terms


def _expected(
    information: Callable[..., Any], args: tuple[Any, ...], layout: Layout, x0: Array
) -> Traced:
    def flat_information(x: Array) -> Array:
        blocks = call("information", information, layout.unflatten(x), args)
        return flat_matrix("information", blocks, layout, layout)

    return trace(flat_information, x0)


def _fit(
    task: Task,
    informed: Objective | None,
    expected: Traced | None,
    terms: VectorFunction | None,
    profiles: Profiles,
) -> FitResult:
    """`informed` is None under constraints. The budget and the count include the errors' calls."""
    problem, curvature = task.problem, None
    calls = 0 if terms is None else terms.jac.calls(problem.n)
    if problem.n > MOST_PARAMETERS or (informed is None and task.method.order == 0):
        outcome = pipeline.solve_task(task)
    elif informed is None:
        cost = task.formulation.cost(problem, 2)
        calls += 2 * cost.evaluation + problem.n * cost.product
        outcome = pipeline.solve_sparing(task, calls)
        matrix = None if expected is None else expected(outcome.point.x)
        curvature = likelihood_covariance(task, outcome, matrix)
    else:
        outcome, curvature = _with_curvature(task, informed, expected is None, calls)
    result, cov = result_of(DESCRIBE[-1], outcome, task), curvature
    if terms is not None and curvature is not None:
        terms = _shielded(terms, outcome)
        scores = terms.jac.jacobian(terms.function, lax.stop_gradient(problem), outcome.point.x)[2]
        # A fixed parameter may have an infinite score.
        cov = curvature.sandwich(jnp.where(curvature.units[None, :] > 0, scores, 0))
    fit = fit_result(result, problem, cov, result.fun, _is_sandwich=terms is not None)
    if profiles is None:
        return fit
    return with_intervals(fit, *profiles, outcome.point, curvature, cov)


def _shielded(function: Any, outcome: Outcome) -> Any:
    """A fit that sits on NaN must not pass it to the derivatives of the rest of a batch."""
    finite = jnp.isfinite(outcome.point.f)
    return jax.tree.map(lambda leaf: jnp.where(finite, leaf, lax.stop_gradient(leaf)), function)


def _with_curvature(
    task: Task, informed: Objective, observed: bool, other_calls: int
) -> tuple[Outcome, covariance.Covariance]:
    """The outcome without constraints, and the inverse of the information there."""
    problem, free = lax.stop_gradient(task.problem), adjustable(task.problem)
    by_products = observed and informed.hess.is_autodiff and problem.n <= LARGEST_DENSE
    cost = informed.cost(problem, 2)
    calls = cost.evaluation + problem.n * cost.product
    outcome = pipeline.solve_sparing(task, calls * (1 + NEIGHBOURS * by_products) + other_calls)
    informed, x = _shielded(informed, outcome), outcome.point.x
    point = informed.evaluate(problem, x, 2)
    if by_products:
        factors = _factors(lax.stop_gradient(informed), problem, point, free)
        unused = jnp.where(factors.compared, 0, jnp.int32(NEIGHBOURS * calls))
        inverse = covariance.from_products(point.linear.matvec, factors, free, informed.eps)
        return outcome._replace(nfev=outcome.nfev - unused), inverse
    accuracy = 8 * informed.eps
    if informed.hess.by_differences:
        accuracy = informed.eps ** (1 / 3 if informed.jac.by_differences else 1 / 2)
    gradient = problem.projected_gradient(x, point.grad) if observed else jnp.zeros_like(x)
    matrix = point.linear.dense()
    return outcome, covariance.from_information(matrix, free, accuracy, gradient, problem.size(x))


def _factors(informed: Objective, problem: Problem, point: Point, free: Array) -> Factors:
    def hessian_at(x: Array) -> Callable[[Array], Array]:
        return informed.evaluate(problem, problem.project(x), 2).linear.matvec

    at = lax.stop_gradient(point.bare())
    return factorise(
        hessian_at, lambda v: lax.stop_gradient(point.linear.matvec(v)), at.x, at.f,
        problem.projected_gradient(at.x, at.grad), jnp.where(free, problem.size(at.x), 0),
        informed.eps,
    )  # fmt: skip
