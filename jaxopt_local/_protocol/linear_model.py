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

# The largest of so many random responses is seldom far below the typical one.
_SAMPLES = 4
ROW_PROBES = 2 * _SAMPLES + 1


class LinearModel(NamedTuple):
    step: Array  # Newton's: p.
    weights: Array  # For the residuals.
    jacobian: "Entries | Responses"


class Sizes(NamedTuple):
    """What the Jacobian makes of x and of a step p."""

    left: Array  # F + Jp.
    terms: Array  # |J||x|.
    dead: Array  # Which rows of J are zero, or about to underflow.
    error: Array  # p as a share of x.


class Entries(NamedTuple):
    """A Jacobian that has been formed."""

    matrix: Array

    def sizes(self, problem: Problem, at: Point, step: Array, weights: Array) -> Sizes:
        entries = jnp.abs(self.matrix)
        terms, change = matvec(entries, jnp.abs(at.x)), matvec(entries, jnp.abs(step))
        error = jnp.max(jnp.where(change > 0, change / terms, 0))
        dead = _underflows(jnp.max(entries, axis=1))
        return Sizes(at.value + matvec(self.matrix, step), terms, dead, error)


class Responses(NamedTuple):
    """A Jacobian known by how much each residual responds to changes in x.

    Attributes:
        rows: To a few without a pattern, of the variables' likely sizes.
        terms: To the same, of their actual sizes.
        along_x: To x itself.
        left: F + Jp, once there is a step p.
    """

    rows: Array
    terms: Array
    along_x: Array
    left: Any = None

    def sizes(self, problem: Problem, at: Point, step: Array, weights: Array) -> Sizes:
        rows, terms, along_x = (jnp.where(jnp.isfinite(field), field, 0) for field in self[:3])
        units = own_units(problem, magnitudes(problem, at.x))
        # A smooth error, shaped like x, barely shows in the residual of a discretised equation.
        left, effect, blur = jax.vmap(norm)(weights[None] * jnp.stack([self.left, along_x, terms]))
        errors = jnp.stack([left, largest(step / units)])
        scales = jnp.stack([jnp.maximum(effect - problem.eps * blur, 0), largest(at.x / units)])
        error = jnp.max(jnp.where(errors > 0, errors / scales, 0))
        # A few probes may all fall short of a row's terms by chance.
        return Sizes(self.left, 4 * terms, _underflows(rows), error)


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
