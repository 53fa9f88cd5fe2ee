"""Equations linearised at a point, as a root finder hands them to the check."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.vectors import Operator, largest, matvec, norm
from .equation_scales import magnitudes, own_units
from .method import Point
from .problem import Problem

# The largest |Jv| over so many random v is seldom far below the typical one.
_SAMPLES = 4
ROW_PROBES = 2 * _SAMPLES + 1


class LinearModel(NamedTuple):
    """Newton's step p, and what the Jacobian makes of it and of x.

    A method's `_linear_model` is a function from the problem to this, so only the check traces it.
    """

    step: Array
    weights: Array  # W, which brings the equations to one scale.
    predicted: Array  # F + Jp.
    terms: Array  # |J||x|: the size of the terms that cancel in each equation.
    slopes: Array  # The size of each row of J.
    error: Array  # The relative error in x that p implies, such as the largest |J||p| / |J||x|.


def from_matrix(at: Point, step: Array, weights: Array, matrix: Array) -> LinearModel:
    entries = jnp.abs(matrix)
    terms, change = matvec(entries, jnp.abs(at.x)), matvec(entries, jnp.abs(step))
    error = jnp.max(jnp.where(change > 0, change / terms, 0))
    predicted = at.value + matvec(matrix, step)
    return LinearModel(step, weights, predicted, terms, jnp.max(entries, axis=1), error)


class Responses(NamedTuple):
    """A Jacobian known by a few products. The v are random, with normal entries."""

    rows: Array  # The largest |J(v·s)| in each row, where s holds the variables' magnitudes.
    terms: Array  # The largest |J(v·x)|, which estimates |J||x|.
    along_x: Array  # |Jx|.
    predicted: Any = None  # F + Jp, once there is a step p.


def responses(product: Operator, x: Array, sizes: Array, at_once: bool = False) -> Responses:
    """Taking the products `at_once` is faster, and takes more memory."""
    changes = jax.random.normal(jax.random.key(0), (_SAMPLES, x.size), x.dtype)
    changes = jnp.concatenate([changes * sizes[None, :], changes * x[None, :], x[None, :]])
    images = jnp.abs(jax.vmap(product)(changes) if at_once else lax.map(product, changes))
    rows, terms = jnp.max(images[:-1].reshape(2, _SAMPLES, -1), axis=1)
    return Responses(rows, terms, images[-1])


def from_responses(
    problem: Problem, at: Point, step: Array, weights: Array, seen: Responses
) -> LinearModel:
    rows, terms, along_x = (jnp.where(jnp.isfinite(field), field, 0) for field in seen[:3])
    units = own_units(problem, magnitudes(problem, at.x))
    # The error is the larger of ‖p‖/‖x‖ and ‖W(F + Jp)‖/‖WJx‖. The second is for what an inexact
    # p misses: a smooth error, shaped like x, barely shows in a discretised equation.
    weighted = weights[None] * jnp.stack([seen.predicted, along_x, terms])
    remainder, image, size = jax.vmap(norm)(weighted)
    errors = jnp.stack([remainder, largest(step / units)])
    scales = jnp.stack([jnp.maximum(image - problem.eps * size, 0), largest(at.x / units)])
    error = jnp.max(jnp.where(errors > 0, errors / scales, 0))
    # A few probes may all fall short of a row's terms by chance.
    return LinearModel(step, weights, seen.predicted, 4 * terms, rows, error)
