"""The covariance of estimates that active constraints tie together."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._engine.task import Outcome, Task
from .._formulations.lagrangian import Lagrangian
from .._linalg.dense import covariance
from .._linalg.vectors import matmul, ratio, safe_sqrt
from .._protocol.lagrangian import Weights, is_active
from .._results.fit_result import adjustable


def fit_covariance(
    task: Task, outcome: Outcome, jacobian: Array, cutoff: float
) -> covariance.Covariance:
    def inverse(units: Array, tangent: Array, normal: Array, free: Array) -> covariance.Covariance:
        stacked = jnp.concatenate([matmul(jacobian * units[None, :], tangent), normal])
        return covariance.from_jacobian(stacked, free, cutoff)

    return _on_tangent_space(task, outcome, jnp.max(jnp.abs(jacobian), axis=0), inverse)


def likelihood_covariance(
    task: Task, outcome: Outcome, expected: Array | None
) -> covariance.Covariance:
    """From the `expected` information, or else from the Hessian of the Lagrangian."""
    lagrangian, problem, point = task.formulation, lax.stop_gradient(task.problem), outcome.point
    assert isinstance(lagrangian, Lagrangian)
    information, accuracy = expected, 8 * problem.eps
    if information is None:
        weights = Weights(jnp.ones_like(point.f), point.aux.multipliers)
        posed = lagrangian.replace(weights=weights, pattern=None, dense=False)
        information = posed.evaluate(problem, point.x, 2).linear.dense()
        if lagrangian.hess.by_differences:
            accuracy = problem.eps ** (1 / 3 if lagrangian.by_differences else 1 / 2)

    def inverse(units: Array, tangent: Array, normal: Array, free: Array) -> covariance.Covariance:
        balanced = units[:, None] * information * units[None, :]
        filled = matmul(tangent, matmul(balanced, tangent)) + normal
        return covariance.from_information(filled, free, accuracy, 0 * units, 1 + 0 * units)

    return _on_tangent_space(task, outcome, safe_sqrt(jnp.abs(jnp.diag(information))), inverse)


def _on_tangent_space(
    task: Task, outcome: Outcome, lengths: Array, inverse: Callable[..., covariance.Covariance]
) -> covariance.Covariance:
    """`inverse` gets units, projectors along and across the active rows, and what is free."""
    lagrangian, problem, point = task.formulation, lax.stop_gradient(task.problem), outcome.point
    assert isinstance(lagrangian, Lagrangian)
    rows = lagrangian.replace(dense=True, pattern=None).describe(problem, point.x, 1).aux.jacobian
    free, active = adjustable(problem), is_active(lagrangian.ends, point.aux.multipliers)
    # A parameter that only the constraints involve has no length of its own.
    scales = point.aux.scales
    units = lax.stop_gradient(
        jnp.where(lengths > 0, ratio(1, lengths), ratio(scales.x, safe_sqrt(scales.f), 1))
    )
    units = jnp.where(free, units, 0)
    rows = jnp.where(active[:, None], rows * units[None, :], 0)
    rows = ratio(rows, lax.stop_gradient(jnp.max(jnp.abs(rows), axis=1, keepdims=True)))
    normal = matmul(jnp.linalg.pinv(rows, rtol=problem.eps**0.7), rows)
    tangent = jnp.diag(free.astype(units.dtype)) - normal
    found = inverse(units, tangent, normal, free)
    rank = found.rank - jnp.round(jnp.trace(normal)).astype(jnp.int32)
    factor = matmul(found.factor * found.units[None, :], tangent)
    return found._replace(factor=factor, units=units, rank=rank, null_units=units * found.units)
