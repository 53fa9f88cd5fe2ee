"""Equations linearised at a point, as a root finder hands them to the check."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._linalg.vectors import largest, matvec, norm
from .equation_scales import magnitudes, own_units
from .method import Point
from .problem import Problem

# The largest |Jv| over so many random v is seldom far below the typical one.
_SAMPLES = 4
ROW_PROBES = 2 * _SAMPLES + 1


class LinearModel(NamedTuple):
    step: Array  # Newton's step p.
    weights: Array  # W, which brings the equations to one scale.
    jacobian: "Entries | Responses"


class Effects(NamedTuple):
    """What the Jacobian makes of x and of a step p."""

    predicted: Array  # F + Jp.
    terms: Array  # |J||x|: the size of the terms that cancel in each equation.
    zero_rows: Array  # Which rows of J are zero, or about to underflow.
    error: Array  # The relative error in x that p implies, such as the largest |J||p| / |J||x|.


class Entries(NamedTuple):
    """A Jacobian that has been formed."""

    matrix: Array

    def effects(self, problem: Problem, at: Point, step: Array, weights: Array) -> Effects:
        entries = jnp.abs(self.matrix)
        terms, change = matvec(entries, jnp.abs(at.x)), matvec(entries, jnp.abs(step))
        error = jnp.max(jnp.where(change > 0, change / terms, 0))
        zero_rows = _underflows(jnp.max(entries, axis=1))
        return Effects(at.value + matvec(self.matrix, step), terms, zero_rows, error)


class Responses(NamedTuple):
    """A Jacobian known by a few products. The v are random, with normal entries.

    Attributes:
        rows: The largest |J(v·s)| in each row, where s holds the variables' magnitudes.
        terms: The largest |J(v·x)|, which estimates |J||x|.
        along_x: |Jx|.
        predicted: F + Jp, once there is a step p.
    """

    rows: Array
    terms: Array
    along_x: Array
    predicted: Any = None

    def effects(self, problem: Problem, at: Point, step: Array, weights: Array) -> Effects:
        rows, terms, along_x = (jnp.where(jnp.isfinite(field), field, 0) for field in self[:3])
        units = own_units(problem, magnitudes(problem, at.x))
        # The error is the larger of ‖p‖/‖x‖ and ‖W(F + Jp)‖/‖WJx‖. The second is for what an
        # inexact p misses: a smooth error, shaped like x, barely shows in a discretised equation.
        weighted = weights[None] * jnp.stack([self.predicted, along_x, terms])
        remainder, image, size = jax.vmap(norm)(weighted)
        errors = jnp.stack([remainder, largest(step / units)])
        scales = jnp.stack([jnp.maximum(image - problem.eps * size, 0), largest(at.x / units)])
        error = jnp.max(jnp.where(errors > 0, errors / scales, 0))
        # A few probes may all fall short of a row's terms by chance.
        return Effects(self.predicted, 4 * terms, _underflows(rows), error)


def _underflows(rows: Array) -> Array:
    return rows < float(jnp.finfo(rows.dtype).tiny) ** 0.5


def responses(
    matvec: Callable[[Array], Array], x: Array, sizes: Array, at_once: bool = False
) -> Responses:
    """Taking the products `at_once` is faster, and takes more memory."""
    changes = jax.random.normal(jax.random.key(0), (_SAMPLES, x.size), x.dtype)
    changes = jnp.concatenate([changes * sizes[None, :], changes * x[None, :], x[None, :]])
    images = jnp.abs(jax.vmap(matvec)(changes) if at_once else lax.map(matvec, changes))
    rows, terms = jnp.max(images[:-1].reshape(2, _SAMPLES, -1), axis=1)
    return Responses(rows, terms, images[-1])
