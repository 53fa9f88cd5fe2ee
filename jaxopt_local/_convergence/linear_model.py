"""Equations linearised at a halt, with their Newton step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._parts.equation_scales import (
    KRYLOV_SPREAD,
    ROW_PROBES,
    held_columns,
    magnitudes,
    own_units,
    row_responses,
    row_weights,
)
from .._parts.linalg.qr import shortest_solution
from .._parts.linalg.residual_minimisers import gmres
from .._parts.problem import Problem
from .._parts.protocol import Point
from .._parts.vectors import is_finite, matvec, norm, ratio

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
        solved: False if an iterative solve has given up, so that the step may be far too short.
    """

    step: Array
    left: Array
    weights: Array
    lengths: Array
    terms: Array
    dead: Array
    solved: Any = True

    @staticmethod
    def of_matrix(at: Point, jacobian: Array, weights: Array, step: Array) -> "LinearModel":
        entries = jnp.abs(jacobian)
        return LinearModel(
            step,
            at.value + matvec(jacobian, step),
            weights,
            jnp.max(weights[:, None] * entries, axis=0),
            matvec(entries, jnp.abs(at.x)),
            jnp.all(entries == 0, axis=1),
        )

    @staticmethod
    def of_products(
        step: Array, left: Array, remaining: Array, weights: Array, lengths: Array, rows: Array
    ) -> "LinearModel":
        """`rows` are from `row_responses`, and `remaining` is the share that the solve left."""
        # A few probes may all fall short of a row's terms by chance.
        return LinearModel(step, left, weights, lengths, 4 * rows, rows == 0, remaining <= 1 / 4)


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
    problem: Problem, at: Point, product: Callable[[Array], Array], budget: Array
) -> tuple[LinearModel, Array]:
    """The model, and the products of the `budget` that it took."""
    size = magnitudes(problem, at.x)
    rows = row_responses(product, size)
    rows = jnp.where(jnp.isfinite(rows), rows, 0)
    weights = row_weights(
        jnp.where(rows > 0, rows, jnp.abs(at.value)), KRYLOV_SPREAD, rows, jnp.asarray(True)
    )
    units, rhs = own_units(problem, size), -weights * at.value
    budget = jnp.minimum(budget - ROW_PROBES, _MOST_PRODUCTS)
    step, left, products = gmres(lambda v: weights * product(units * v), rhs, _RTOL, budget)
    remaining = ratio(norm(left), norm(rhs))
    model = LinearModel.of_products(
        units * step, -left / weights, remaining, weights, 1 / units, rows
    )
    return model, products + ROW_PROBES
