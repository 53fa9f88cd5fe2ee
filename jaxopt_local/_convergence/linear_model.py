"""Equations linearised at a halt, with their Newton step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._linalg.dense.qr import shortest_solution
from .._linalg.iterative.residual_minimisers import Solution, by_iteration_first, gmres
from .._linalg.vectors import is_finite, is_long, matvec, norm, ratio
from .._protocol.equation_scales import (
    KRYLOV_SPREAD,
    ROW_PROBES,
    Responses,
    held_columns,
    magnitudes,
    own_units,
    responses,
    row_weights,
)
from .._protocol.method import Point
from .._protocol.problem import Problem

# Newton's step is wanted for its size, so a few digits of it are enough.
_RTOL, _MOST_PRODUCTS = 1e-2, 2000
LEAST_PRODUCTS = ROW_PROBES + 8


class LinearModel(NamedTuple):
    """What the check of a root needs of the Jacobian.

    Attributes:
        step: Newton's step, or the shortest that leaves the least residual.
        left: The residual that it leaves.
        weights: Multiply residuals by these to compare them.
        lengths: Multiply steps by these to compare them.
        terms: The size of the terms of each residual.
        dead: Which equations respond to no variable.
        hidden: The error, as a share of x, that an iterative solve may have missed.
    """

    step: Array
    left: Array
    weights: Array
    lengths: Array
    terms: Array
    dead: Array
    hidden: Any = 0

    @staticmethod
    def of_matrix(at: Point, jacobian: Array, weights: Array, step: Array) -> "LinearModel":
        entries = jnp.abs(jacobian)
        terms = matvec(entries, jnp.abs(at.x))
        lengths = jnp.max(ratio(entries, (terms + jnp.abs(at.value))[:, None]), axis=0)
        left = at.value + matvec(jacobian, step)
        return LinearModel(step, left, weights, lengths, terms, jnp.all(entries == 0, axis=1))

    @staticmethod
    def of_products(
        step: Array, left: Array, weights: Array, lengths: Array, seen: Responses
    ) -> "LinearModel":
        rows, terms, along_x = (jnp.where(jnp.isfinite(field), field, 0) for field in seen)
        # A smooth error, shaped like x, barely shows in the residual of a discretised equation.
        unsolved, effect, blur = jax.vmap(norm)(
            weights[None, :] * jnp.stack([left, along_x, terms])
        )
        effect = jnp.maximum(effect - jnp.finfo(step.dtype).eps * blur, 0)
        hidden = jnp.where(unsolved > 0, unsolved / effect, 0)
        # A few probes may all fall short of a row's terms by chance.
        return LinearModel(step, left, weights, lengths, 4 * terms, rows == 0, hidden)


def by_matrix(problem: Problem, at: Point, jacobian: Array) -> LinearModel:
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    rows = matvec(jnp.abs(jacobian), magnitudes(problem, at.x))
    weights = ratio(1, jnp.where(rows > 0, rows, jnp.abs(at.value)), 1)
    lengths = jax.vmap(norm, 1)(weights[:, None] * jacobian)
    matrix, rhs = ratio(weights[:, None] * jacobian, lengths[None, :]), -weights * at.value
    matrix = held_columns(problem, at.x, matrix, rhs)
    step = ratio(shortest_solution(matrix, rhs, problem.eps), lengths)
    return LinearModel.of_matrix(at, jacobian, weights, jnp.where(is_finite(step), step, 0))


def by_products(
    problem: Problem, at: Point, product: Callable[[Array], Array], budget: Array, is_map: bool
) -> tuple[LinearModel, Array]:
    """The model, and the products of the `budget` that it took."""
    size = magnitudes(problem, at.x)
    seen = responses(product, at.x, size, at_once=is_map and not is_long(at.x))
    rows = seen.rows
    weights = row_weights(
        jnp.where(rows > 0, rows, jnp.abs(at.value)), KRYLOV_SPREAD, rows, jnp.asarray(True)
    )
    units, rhs = own_units(problem, size), -weights * at.value
    budget = jnp.minimum(budget - ROW_PROBES, _MOST_PRODUCTS)

    def operator(v: Array) -> Array:
        return weights * product(units * v)

    def by_gmres(budget: Array) -> Solution:
        return gmres(operator, rhs, _RTOL, budget)

    if is_map:
        # In the units of the equations, which are those of x.
        def similar(v: Array) -> Array:
            return weights * product(v / weights)

        def converted(budget: Array) -> Solution:
            found = by_gmres(budget)
            return found._replace(x=found.x * units * weights)

        step, left, products = by_iteration_first(similar, rhs, _RTOL, budget, converted)
        step /= units * weights
    else:
        step, left, products = by_gmres(budget)
    model = LinearModel.of_products(units * step, -left / weights, weights, 1 / units, seen)
    return model, products + ROW_PROBES
