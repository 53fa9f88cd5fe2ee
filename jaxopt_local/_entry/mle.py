"""`mle`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._engine.jvp import implicit
from .._engine.stop import Stop
from .._engine.task import Outcome, Task
from .._formulations.objective import Objective, flat_matrix, split_aux, trace_objective
from .._formulations.residuals import VectorFunction, trace_residuals
from .._inputs.derivatives import Derivative, Source
from .._inputs.layout import Layout
from .._jax.struct import PyTree
from .._linalg.dense import covariance
from .._linalg.dense.singular import NEIGHBOURS, factorise
from .._methods.least_squares.fisher_scoring import FisherScoring
from .._protocol.problem import Problem
from .._results.fit_result import FitResult, adjustable, fit_result
from .._results.result import Result
from .._sizes import LARGEST_DENSE, MOST_PARAMETERS
from .._staging.sharing import shared
from .._staging.staging import staged
from .._staging.tracing import Traced, call, trace
from .._tasks.choosing import Catalogue
from .._tasks.constrained import is_constrained
from .._tasks.constrained_errors import likelihood_covariance
from .._tasks.intervals import Estimate, for_profiles, read_errors, with_intervals
from .._tasks.minimisers import MINIMISERS, default_minimiser, minimum_check
from .._tasks.pipeline import (
    Inputs,
    MethodChoice,
    Schedule,
    Settings,
    choose_method,
    gather,
    layout_of,
    make_task,
    read_call,
    shared_keywords,
    solve_task,
    variables,
)
from .._tasks.sparse import solve_with_pattern
from .._tasks.wrapped import result_of
from .keywords import entry_point
from .minimize import DESCRIBE, objective_result, objective_task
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
    that it takes are among `nfev` and within `max_evals`.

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
        bounds: `Bounds(lower, upper)`, a `(lower, upper)` tuple, or a list of `(min, max)` pairs.
        constraints: A `Constraint` or a list of them; or SciPy's.
        multipliers: Those of an earlier result, for a warm start from its `x`.
        prox: A non-smooth term or a set, from `jo.prox`, which the result includes.
        fixed: Variables to hold at their start: names, or True and False shaped like it.
        stop: Tolerances and budgets, in place of the defaults.
        key: A PRNG key, for random methods.
        jac: The score of all the data: a function called like `loglik`, "forward", "reverse" or
            "finite-difference".
        hess: The Hessian of `loglik`, in the same forms.
        has_aux: Whether `loglik` returns `(value, aux)`.
        history: How many of the first steps to keep in `result.history`.
        callback: Called after each step with the result so far. It may return True to end it.
        progress: Whether to show a progress bar.
        schedule: How to run under `vmap`: "auto", "lockstep", "sequential" or a block size.

    Example:
        >>> def loglik(rate, waits):
        ...     return jnp.sum(jnp.log(rate) - rate * waits)
        >>> fit = jo.mle(loglik, 1.0, (jnp.array([0.2, 0.9, 0.4, 0.5]),))
        >>> print(f"{fit.x:.2f} ± {fit.stderr:.2f}")
        2.00 ± 1.00
    """
    args = read_call(loglik, args, "loglik")
    if information is not None and not callable(information):
        raise TypeError(
            "information must be a function, called as information(x, *args), not a "
            f"{type(information).__name__}."
        )
    settings, inputs = gather(x0, **shared_keywords(locals()))
    sandwich, miss = read_errors(cov, intervals, level, prox)
    return staged(_mle, (loglik, args, information, jac, hess, sandwich, settings), miss, inputs)


class _Total(NamedTuple):
    """`loglik`, summed over the observations if it has one entry for each."""

    loglik: Callable[..., Any]
    has_aux: bool

    def __call__(self, x: PyTree, *args: Any) -> Any:
        value, aux = split_aux(self.loglik(x, *args), self.has_aux)
        if isinstance(value, dict) or (getattr(value, "ndim", 0) > 1 and value.size > 1):
            raise ValueError(
                "loglik must return a scalar, or a vector with an entry for each observation, not "
                f"shape {jax.tree.map(jnp.shape, value)}."
            )
        value = jnp.sum(value) if getattr(value, "ndim", 0) == 1 else value
        return (value, aux) if self.has_aux else value


class _Wanted(NamedTuple):
    """For a sandwich, the observations' terms. For profiles, their task and chance of a miss."""

    terms: VectorFunction | None
    profiles: tuple[Task, Array] | None

    def calls(self, n: int) -> int:
        return 0 if self.terms is None else self.terms.jac.calls(n)


def _mle(
    loglik: Callable[..., Any],
    args: tuple[Any, ...],
    information: Callable[..., Any] | None,
    jac: Derivative,
    hess: Derivative,
    sandwich: bool,
    settings: Settings,
    miss: Array | None,
    inputs: Inputs,
) -> FitResult:
    layout = variables(settings, inputs)
    x0, terms, profiles = layout.flatten(inputs.x0), None, None
    if sandwich:
        terms = _terms(loglik, args, layout, x0, jac, settings.has_aux)
    loglik = _Total(loglik, settings.has_aux)  # type: ignore[assignment]
    if miss is not None:
        own = for_profiles(settings, inputs, None, True)
        profiles = objective_task(-1, loglik, args, jac, hess, *own), miss
    wanted = _Wanted(terms, profiles)
    if settings.prox is not None:
        task = objective_task(-1, loglik, args, jac, hess, settings, inputs)
        return fit_result(DESCRIBE[-1](solve_task(task), task), task.problem, None, None)
    if is_constrained(settings, inputs):
        task = objective_task(-1, loglik, args, jac, hess, settings, inputs)
        expected = information and _expected(information, args, layout, x0).supplied
        return shared(_maximise_under_constraints)(task, expected, wanted)
    default = default_minimiser(layout.size) if information is None else "fisher-scoring"
    method = choose_method(LIKELIHOOD_MAXIMISERS, settings, inputs, layout, default)
    if information is None and "minimize" not in method.solves:
        raise ValueError(
            f"{type(method).__name__} needs information=, the expected Fisher information. Give "
            "it, or leave method out."
        )

    # Minus the log-likelihood, with the information as its Hessian.
    observed = information is None
    informed = trace_objective(
        loglik, args, layout, x0,
        sign=-1, jac=jac, hess=hess, has_aux=settings.has_aux, order=2 if observed else 1,
    )  # fmt: skip
    if information is not None:
        informed = informed.replace(hess=_expected(information, args, layout, x0))
    if "minimize" in method.solves:
        chosen = inputs._replace(method=method)
        task = objective_task(-1, loglik, args, jac, hess, settings, chosen)
    else:
        check = minimum_check(method, informed.jac)
        task = make_task(informed, method, settings, inputs, layout, DESCRIBE[-1], check)
    return shared(_maximise, observed)(task, informed, wanted)


def _terms(
    loglik: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    x0: Array,
    jac: Derivative,
    has_aux: bool,
) -> VectorFunction:
    """The log-likelihood of each observation. A supplied score is only that of their sum."""
    jac = None if callable(jac) else jac
    terms = VectorFunction(*trace_residuals(loglik, args, layout, x0, jac=jac, has_aux=has_aux))
    if terms.rows.size <= layout.size:
        raise ValueError(
            "cov='sandwich' needs the log-likelihood of each observation, and more of them than "
            "parameters. Let loglik return that vector, without summing it."
        )
    return terms


def _with_errors(
    result: Result, outcome: Outcome, problem: Problem, curvature: Any, wanted: _Wanted
) -> FitResult:
    """`curvature` is the inverse of the information, or None."""
    cov, terms = curvature, wanted.terms
    if terms is not None and curvature is not None:
        terms = _shielded(terms, outcome)
        scores = terms.jac.jacobian(terms.function, lax.stop_gradient(problem), outcome.point.x)[2]
        # A fixed parameter may have an infinite score.
        cov = curvature.sandwich(jnp.where(curvature.units[None, :] > 0, scores, 0))
    fit = fit_result(result, problem, cov, result.fun, _is_sandwich=terms is not None)
    if wanted.profiles is None:
        return fit
    task, miss = wanted.profiles
    return with_intervals(fit, task, Estimate.of(outcome, curvature, cov, 1, 0), miss)


def _shielded(function: Any, outcome: Outcome) -> Any:
    """A fit that sits on NaN must not pass it to the derivatives of the rest of a batch."""
    finite = jnp.isfinite(outcome.point.f)
    return jax.tree.map(lambda leaf: jnp.where(finite, leaf, lax.stop_gradient(leaf)), function)


def _maximise(observed: bool, task: Task, informed: Objective, wanted: _Wanted) -> FitResult:
    layout = layout_of(task)
    # The observed information takes calls of its own, which the budget and the count include.
    cost = informed.cost(task.problem, 2)
    reserved = (cost.evaluation + layout.size * cost.product) * (layout.size <= MOST_PARAMETERS)
    by_products = observed and informed.hess.is_autodiff and layout.size <= LARGEST_DENSE
    # An inner solve's tolerance takes the digits that products would keep, and its copies are dear.
    by_products &= "while" not in informed.primitives()
    most = reserved * (1 + NEIGHBOURS * by_products) + wanted.calls(layout.size)
    reserved += wanted.calls(layout.size)
    if task.stop.max_evals is not None:
        task = task.replace(stop=task.stop.replace(max_evals=task.stop.max_evals - most))
    outcome = implicit.solve(task)
    cov, compared = _covariance(informed, task.problem, outcome, observed, by_products)
    outcome = outcome._replace(nfev=outcome.nfev + jnp.where(compared, most, jnp.int32(reserved)))
    return _with_errors(objective_result(outcome, layout, -1), outcome, task.problem, cov, wanted)


def _maximise_under_constraints(task: Task, expected: Traced | None, wanted: _Wanted) -> FitResult:
    problem, lagrangian = task.problem, task.formulation
    has_errors = problem.n <= MOST_PARAMETERS and task.method.order > 0
    cost = lagrangian.cost(problem, 2)
    reserved = (
        2 * cost.evaluation + problem.n * cost.product + wanted.calls(problem.n)
    ) * has_errors
    if task.stop.max_evals is not None:
        task = task.replace(stop=task.stop.replace(max_evals=task.stop.max_evals - reserved))
    outcome = solve_with_pattern(task)
    outcome, cov = outcome._replace(nfev=outcome.nfev + reserved), None
    if has_errors:
        cov = likelihood_covariance(task, outcome, expected(outcome.point.x) if expected else None)
    return _with_errors(result_of(DESCRIBE[-1], outcome, task), outcome, problem, cov, wanted)


def _expected(
    information: Callable[..., Any], args: tuple[Any, ...], layout: Layout, x0: Array
) -> Source:
    def flat_information(x: Array) -> Array:
        blocks = call("information", information, layout.unflatten(x), args)
        return flat_matrix("information", blocks, layout, layout)

    return Source(supplied=trace(flat_information, x0))


def _covariance(
    informed: Objective, problem: Problem, outcome: Outcome, observed: bool, by_products: bool
) -> tuple[covariance.Covariance | None, Any]:
    """The covariance, and whether it took the Hessian at neighbouring points too."""
    free = adjustable(problem)
    if problem.n > MOST_PARAMETERS:
        return None, False
    informed = _shielded(informed, outcome)
    problem, x = lax.stop_gradient(problem), outcome.point.x
    point = informed.evaluate(problem, x, 2)
    if by_products:
        fixed = lax.stop_gradient(informed)

        def hessian_at(x: Array) -> Callable[[Array], Array]:
            return fixed.evaluate(problem, problem.project(x), 2).linear.matvec

        at = lax.stop_gradient(point.bare())
        factors = factorise(
            hessian_at, lambda v: lax.stop_gradient(point.linear.matvec(v)), at.x, at.f,
            problem.projected_gradient(at.x, at.grad), jnp.where(free, problem.size(at.x), 0),
            informed.eps,
        )  # fmt: skip
        cov = covariance.from_products(point.linear.matvec, factors, free, informed.eps)
        return cov, factors.compared

    accuracy = 8 * informed.eps
    if informed.hess.by_differences:
        accuracy = informed.eps ** (1 / 3 if informed.jac.by_differences else 1 / 2)
    gradient = problem.projected_gradient(x, point.grad) if observed else jnp.zeros_like(x)
    matrix = point.linear.dense()
    return covariance.from_information(matrix, free, accuracy, gradient, problem.size(x)), False
