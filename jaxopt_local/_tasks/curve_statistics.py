"""The statistics of a curve fit: its noise, its covariance and its likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.task import Outcome, Task
from .._formulations import losses
from .._formulations.composite import Composite
from .._formulations.residuals import SumOfSquares
from .._inputs.observations import Observations, total
from .._linalg.dense.covariance import Covariance, from_jacobian
from .._linalg.vectors import norm, ratio, safe_sqrt
from .._protocol.method import Point
from .._protocol.problem import Problem
from .._results.fit_result import FitResult, adjustable, fit_result, rank
from .._results.result import Result
from .._sizes import MOST_DENSE_ENTRIES, MOST_PARAMETERS
from .constrained_errors import fit_covariance
from .intervals import Profiles, with_intervals
from .wrapped import unwrapped


def curve_statistics(
    result: Result,
    outcome: Outcome,
    task: Task,
    sets: list[Observations],
    absolute_sigma: bool,
    sandwich: bool,
    profiles: Profiles,
) -> FitResult:
    own, plain = unwrapped(outcome, task)
    point, squares, problem = own.point, plain.formulation, task.problem
    assert isinstance(squares, SumOfSquares)
    jacobian, curvature = _jacobian(squares, problem, point), None
    if jacobian is not None:
        rows, cutoff = _under_loss(squares, point, jacobian), squares.cutoff(problem.n)
        if plain is task:
            curvature = from_jacobian(rows, adjustable(problem), cutoff)
        else:
            curvature = fit_covariance(task, outcome, rows, cutoff)
    # Complex data count twice, as their residuals do.
    parts = [2 if jnp.iscomplexobj(leaf) else 1 for leaf in jax.tree.leaves(result.fun)]
    count = total(part * one.points() for part, one in zip(parts, sets, strict=True))
    dof = count - rank(problem, curvature)
    cov = shape = curvature
    estimated, spread = sandwich or not absolute_sigma, jnp.ones_like(point.f)
    if jacobian is not None and curvature is not None and estimated:
        spread = norm(point.value) / jnp.sqrt(jnp.maximum(dof, 1).astype(spread.dtype))
        shape = curvature
        if sandwich:
            curvature, shape = _sandwich(curvature, squares, point, jacobian, spread)
        cov = shape._replace(units=spread * shape.units, lost=shape.lost | (dof <= 0))
    loglik = None
    if squares.scale is None and not isinstance(task.formulation, Composite):
        logs = (jnp.asarray(part * one.log_spread()) for part, one in zip(parts, sets, strict=True))
        loglik = _gaussian(2 * point.f, count.astype(spread.dtype), absolute_sigma)
        loglik -= total(log.astype(spread.dtype) for log in logs)
    fit = fit_result(
        result, problem, cov, loglik, dof=dof, _noise_is_estimated=estimated, _is_sandwich=sandwich
    )
    if profiles is None:
        return fit
    rounding = _rounding(problem, point, jacobian, sets)
    # Exact data are taken to have noise just clear of their rounding.
    spread = jnp.maximum(spread, 10 * rounding)
    variance = jnp.where(estimated & (dof <= 0), jnp.inf, spread**2)
    return with_intervals(fit, *profiles, point, curvature, shape, variance, 4 * spread * rounding)


def _gaussian(misfit: Array, points: Array, absolute_sigma: bool) -> Array:
    """The log-likelihood of residuals with that sum of squares, at unit or at the best variance."""
    misfit = misfit if absolute_sigma else points * (1 + jnp.log(misfit / points))
    return -(misfit + points * float(np.log(2 * np.pi))) / 2


def _under_loss(squares: SumOfSquares, point: Point, jacobian: Array) -> Array:
    """The rows whose products sum to the curvature of the cost."""
    if squares.scale is None:
        return jacobian
    second = losses.derivatives(squares.loss, point.aux.residuals, squares.scale)[1]
    return jacobian * jnp.sqrt(jnp.maximum(second, jnp.finfo(second.dtype).eps))[:, None]


def _jacobian(squares: SumOfSquares, problem: Problem, point: Point) -> Array | None:
    """That of the plain residuals, if it is not too large to form."""
    if problem.n > MOST_PARAMETERS:
        return None
    is_small = problem.n * squares.rows.size <= MOST_DENSE_ENTRIES
    if point.aux.jacobian is None and problem.pattern is not None and is_small:
        point = squares.replace(dense=True).describe(lax.stop_gradient(problem), point.x, 1)
    return point.aux.jacobian


def _rounding(
    problem: Problem, point: Point, jacobian: Array | None, sets: list[Observations]
) -> Array:
    """That of the residuals together: the model's terms round, and so do the data."""
    data = (jnp.abs(one.whitened(one.y.reshape(-1, 1))).astype(problem.dtype) for one in sets)
    size = total(norm(values.ravel()) for values in data)
    if jacobian is not None:
        size += norm(jnp.nan_to_num(jacobian * point.x[None, :], posinf=0, neginf=0).ravel())
    return lax.stop_gradient(problem.eps * size)


def _sandwich(
    bread: Covariance, squares: SumOfSquares, point: Point, jacobian: Array, spread: Array
) -> tuple[Covariance, Covariance]:
    """B = (Σ ψ′ JᵀJ)⁻¹, and B (Σ ψ² JᵀJ / (1 − h)) B over `spread`², with sums over the points.

    ψ is the slope of a residual's cost. A point of leverage h draws the curve to itself, and
    1 − h makes up for that: it is MacKinnon and White's HC2.
    """
    jacobian = jnp.where(bread.units[None, :] > 0, jacobian, 0)
    first, second = point.value, jnp.ones_like(point.value)
    if squares.scale is not None:
        first, second = losses.derivatives(squares.loss, point.aux.residuals, squares.scale)
        bread = bread.lowered(jacobian * safe_sqrt(-second)[:, None])
    rest = 1 - second * bread.spreads(jacobian) ** 2
    # A point that the curve must pass through shows no noise, so it is given the typical one.
    shows = rest > squares.eps**0.5
    weights = jnp.where(shows, ratio(first, spread) * lax.rsqrt(jnp.where(shows, rest, 1)), 1)
    return bread, bread.sandwich(jacobian * weights[:, None])
