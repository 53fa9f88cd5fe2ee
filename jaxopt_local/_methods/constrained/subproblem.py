"""The quadratic program of one step of SQP, in scaled variables and within a trust region."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.dense.convexify import convexified_root
from ..._linalg.vectors import dot, irregular, largest, matvec, normalised, ratio, small_matmul
from ..._protocol.box import Box
from ..._protocol.lagrangian import ConstrainedProblem, Scales, excess
from ..._protocol.method import Point
from . import quadratic_program
from .scales import row_terms
from .verdict.kkt import NewtonStep

# A curvature is real if it is this many times the least that is given to any variable.
_ABOVE_FLOOR = 16
# The share of the last step by which one is turned aside, while the Hessian stays indefinite.
_TILT = 0.1


class Model(NamedTuple):
    """What the subproblem is made from, in the user's units.

    Attributes:
        values: The constraints at the iterate, or as a second-order correction has moved them.
        restoring: Whether the aim is the least violation, and not the least f.
        sides: The rows that the last step held, as `quadratic_program.Solution` has them.
        shift: What the last step added to the scaled Hessian.
        length: That step's length.
    """

    at: Point
    hessian: Array
    values: Array
    scales: Scales
    radius: Array
    restoring: Array
    sides: Array
    shift: Array
    length: Array


class Proposal(NamedTuple):
    """A step, and what the model expects of it.

    Attributes:
        change: In f; while restoring, what curvature adds to half the squared violation.
        values: The linearised constraints after it.
    """

    trial: Array
    newton: NewtonStep
    change: Array
    values: Array
    sides: Array
    shift: Array


def _unit_of_f(problem: ConstrainedProblem, model: Model) -> Array:
    """The scale of f, unless its rounding would outweigh all the slopes and some curvature.

    That happens where one variable is extremely stiff, as x log x makes it near zero.
    """
    scales = model.scales
    curvatures = jnp.abs(jnp.diag(model.hessian)) * scales.x * scales.x
    softest = jnp.min(jnp.where(curvatures > 0, curvatures, jnp.inf))
    slope = largest(model.at.aux.objective.grad * scales.x)
    return jnp.minimum(scales.f, (slope + softest) * problem.eps**-0.5)


def propose(problem: ConstrainedProblem, model: Model) -> Proposal:
    """Solve the subproblem.

    It is augmented by the squares of the rows that were active last time. They vanish if those are
    again, and make it convex wherever the Hessian is so on their null space. While restoring, the
    squares of the violated rows are its objective, and only the others are constraints.
    """
    at, scales, restoring, eps = model.at, model.scales, model.restoring, problem.eps
    m, size = len(model.values), jnp.where(restoring, 1, _unit_of_f(problem, model))
    matrix = at.aux.jacobian * scales.x[None, :] / scales.rows[:, None]
    gradient = jnp.where(restoring, 0, at.aux.objective.grad * scales.x / size)
    hessian = scales.x[:, None] * model.hessian * (scales.x / size)[None, :]
    units = jnp.concatenate([scales.rows, scales.x])
    here = jnp.concatenate([model.values, at.x])
    ends = Box(*((end - here) / units for end in problem.all_ends))

    is_row, equality = jnp.arange(len(units)) < m, ends.lower == ends.upper
    nearest = ends.project(jnp.zeros_like(units))
    held = equality | (model.sides != 0)
    targets = jnp.where(model.sides > 0, ends.upper, ends.lower)
    targets = jnp.where((nearest != 0) | ~held, nearest, targets)
    squared = restoring & is_row & (held | (nearest != 0))
    squares = jnp.concatenate([jnp.sum(matrix * matrix, axis=1), jnp.ones_like(at.x)])
    row_weights = jnp.where(held & ~squared, ratio(1, squares), 0)

    def gram(weights: Array) -> tuple[Array, Array]:
        """The Hessian and gradient of ½ Σ weight·(row·d − target)², over rows and bounds."""
        weighted = weights * targets
        return (
            small_matmul(matrix.T * weights[None, :m], matrix) + jnp.diag(weights[m:]),
            -matvec(matrix.T, weighted[:m]) - weighted[m:],
        )

    augmentation, augmentation_slope = gram(row_weights)
    nothing = jnp.zeros_like(augmentation), jnp.zeros_like(augmentation_slope)
    gauss_newton, violation_slope = control.rarely(
        restoring, lambda: gram(squared.astype(size.dtype)), nothing, cheap=True
    )
    forces = jnp.abs(at.aux.multipliers) * scales.rows / size
    terms = jnp.abs(gradient) + matvec(jnp.abs(matrix.T), forces)
    # So little curvature moves no solution, and lets a linear program reach the trust region.
    floor = eps**0.5 * terms / largest(model.radius) + eps**0.6 * jnp.diag(gauss_newton) + eps**1.25
    # A variable without curvature would make all the rows that involve it look parallel.
    largest_squares = jnp.max(matrix * matrix, axis=0, initial=0)
    floor += eps**0.75 * largest(terms + jnp.abs(violation_slope)) * largest_squares
    # By Gershgorin's theorem, a shift of all of this makes the Hessian semidefinite.
    damping = jnp.sum(jnp.abs(hessian), axis=1) + floor + eps * jnp.diag(augmentation)
    regularised = hessian + gauss_newton + jnp.diag(floor)
    root, weight, shift = convexified_root(regularised, augmentation, damping, model.shift)
    # Steps that keep to a plane of symmetry would never find the negative curvature across it.
    uphill = jnp.where(restoring, normalised(at.aux.objective.grad * scales.x)[0], 0)
    tilt = jnp.minimum(shift, model.shift) * damping * (uphill + irregular(uphill) / 4)

    reach = jnp.pad(model.radius, (m, 0), constant_values=jnp.inf)
    region = Box(
        jnp.where(squared, -jnp.inf, jnp.maximum(ends.lower, -reach)),
        jnp.where(squared, jnp.inf, jnp.minimum(ends.upper, reach)),
    )
    sizes = jnp.concatenate([row_terms(at, model.values), jnp.abs(at.x)])
    linear = gradient + violation_slope + weight * augmentation_slope + _TILT * model.length * tilt
    found = quadratic_program.solve(root, linear, matrix, region, eps * sizes / units, held)

    step = Box(region.lower[m:], region.upper[m:]).project(found.step)
    on_end = jnp.where(found.sides > 0, ends.upper <= reach, ends.lower >= -reach)
    sides = jnp.where(on_end, found.sides, 0)
    bound = jnp.where(sides[m:] > 0, problem.sides.upper, problem.sides.lower)
    trial = jnp.where(sides[m:] != 0, bound, at.x + scales.x * step)
    values = model.values + scales.rows * matvec(matrix, step)

    # A weakly active row, with a multiplier of all but zero, may hide a saddle: it is not kept.
    typical = jnp.min(ratio(terms[None, :], jnp.abs(matrix), jnp.inf), axis=1)
    strong = jnp.abs(found.multipliers) > eps**0.5 * jnp.concatenate([typical, terms])
    strong_sides = jnp.where(strong, sides, 0)
    # Those of a program that could not be solved grow without limit.
    multipliers = jnp.where(
        found.solved, found.multipliers[:m] * size, at.aux.multipliers * scales.rows
    )
    multipliers = jnp.where(restoring, excess(values, problem.ends) / scales.rows, multipliers)
    curvature = dot(step, matvec(hessian, step))
    inside = jnp.all(on_end | (found.sides == 0))
    # The square of a row now released has shortened the step, as has an active row while restoring.
    whole = inside & jnp.all((strong_sides != 0) | ~held | equality | squared)
    whole &= ~(restoring & jnp.any(strong_sides[:m] != 0))
    least = floor + (4 * eps if problem.exact_hessian else eps**0.5) * jnp.abs(jnp.diag(hessian))
    newton = NewtonStep(
        move=scales.x * step,
        multipliers=multipliers / scales.rows,
        gain=size * jnp.maximum(jnp.abs(dot(gradient + violation_slope, step)), jnp.abs(curvature)),
        whole=whole,
        definite=(shift == 0) & jnp.all(_ABOVE_FLOOR * least * found.freedom < 1),
    )
    change = size * (dot(gradient, step) + curvature / 2)
    return Proposal(trial, newton, change, values, strong_sides, shift)
