"""The quadratic program of one step of SQP, in scaled variables and within a trust region."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.dense.convexify import convexified_root
from ..._linalg.vectors import dot, irregular, largest, matvec, normalised, ratio, small_matmul
from ..._protocol.box import Box
from ..._protocol.lagrangian import ConstrainedProblem, excess
from ..._protocol.method import Point
from . import quadratic_program
from .scales import row_terms
from .sqp_state import Proposal, State

# A curvature is real if it is this many times the least that is given to any variable.
_ABOVE_FLOOR = 16
# The share of the last step by which one is turned aside, while the Hessian stays indefinite.
_TILT = 0.1


class _Program(NamedTuple):
    """The quadratic model in the scales. Its rows are the constraints and then the bounds."""

    unit: Array  # Of f.
    gradient: Array
    hessian: Array
    matrix: Array
    terms: Array  # The size of those of the Lagrangian's gradient.
    ends: Box
    held: Array  # The equalities, and the rows that were active last time.
    squared: Array  # While restoring, the rows whose squares are the objective: no constraints.


def propose(problem: ConstrainedProblem, state: State, at: Point, values: Array) -> Proposal:
    """Solve the subproblem, for the constraints' `values` at the iterate or as corrected."""
    scales, restoring, eps, m = state.scales, state.restoring, problem.eps, len(values)
    units = jnp.concatenate([scales.rows, scales.x])
    program = _scaled(problem, state, at, values, units)
    unit, gradient, hessian, matrix, terms, ends, held, squared = program
    root, linear, slope, floor, shift = _convexified(program, state, at, eps)
    reach = jnp.pad(state.radius, (m, 0), constant_values=jnp.inf)
    region = Box(
        jnp.where(squared, -jnp.inf, jnp.maximum(ends.lower, -reach)),
        jnp.where(squared, jnp.inf, jnp.minimum(ends.upper, reach)),
    )
    sizes = jnp.concatenate([row_terms(at, values), jnp.abs(at.x)])
    found = quadratic_program.solve(root, linear, matrix, region, eps * sizes / units, held)

    step = Box(region.lower[m:], region.upper[m:]).project(found.step)
    on_end = jnp.where(found.sides > 0, ends.upper <= reach, ends.lower >= -reach)
    sides = jnp.where(on_end, found.sides, 0)
    bound = jnp.where(sides[m:] > 0, problem.sides.upper, problem.sides.lower)
    values = values + scales.rows * matvec(matrix, step)
    # A weakly active row, with a multiplier of all but zero, may hide a saddle: it is not kept.
    typical = jnp.min(ratio(terms[None, :], jnp.abs(matrix), jnp.inf), axis=1)
    strong = jnp.abs(found.multipliers) > eps**0.5 * jnp.concatenate([typical, terms])
    strong_sides = jnp.where(strong, sides, 0)
    # Those of a program that could not be solved grow without limit.
    y = jnp.where(found.solved, found.multipliers[:m] * unit, at.aux.multipliers * scales.rows)
    y = jnp.where(restoring, excess(values, problem.ends) / scales.rows, y)
    curvature = dot(step, matvec(hessian, step))
    inside = jnp.all(on_end | (found.sides == 0))
    # The square of a row now released has shortened the step, as has an active row while restoring.
    whole = inside & jnp.all((strong_sides != 0) | ~held | (ends.lower == ends.upper) | squared)
    least = floor + (4 * eps if problem.exact_hessian else eps**0.5) * jnp.abs(jnp.diag(hessian))
    return Proposal(
        trial=jnp.where(sides[m:] != 0, bound, at.x + scales.x * step),
        move=scales.x * step,
        multipliers=y / scales.rows,
        values=values,
        change=unit * (dot(gradient, step) + curvature / 2),
        gain=unit * jnp.maximum(jnp.abs(dot(slope, step)), jnp.abs(curvature)),
        whole=whole & ~(restoring & jnp.any(strong_sides[:m] != 0)),
        definite=(shift == 0) & jnp.all(_ABOVE_FLOOR * least * found.freedom < 1),
        sides=strong_sides,
        shift=shift,
    )


def _scaled(
    problem: ConstrainedProblem, state: State, at: Point, values: Array, units: Array
) -> _Program:
    """The unit of f is its scale, unless the rounding of that would outweigh all the slopes and
    some curvature. That happens where one variable is extremely stiff, as x log x is near zero.
    """
    (lengths, rows, size), restoring = state.scales, state.restoring
    curvatures = jnp.abs(jnp.diag(state.hessian)) * lengths * lengths
    softest = jnp.min(jnp.where(curvatures > 0, curvatures, jnp.inf))
    slopes = at.aux.objective.grad * lengths
    size = jnp.minimum(size, (largest(slopes) + softest) * problem.eps**-0.5)
    unit = jnp.where(restoring, 1, size)
    gradient = jnp.where(restoring, 0, slopes / unit)
    hessian = lengths[:, None] * state.hessian * (lengths / unit)[None, :]
    matrix = at.aux.jacobian * lengths[None, :] / rows[:, None]
    terms = jnp.abs(gradient) + matvec(jnp.abs(matrix.T), jnp.abs(at.aux.multipliers) * rows / unit)
    here = jnp.concatenate([values, at.x])
    ends = Box(*((end - here) / units for end in problem.all_ends))
    held = (ends.lower == ends.upper) | (state.sides != 0)
    violated = (ends.lower > 0) | (ends.upper < 0)
    squared = restoring & (jnp.arange(len(units)) < len(rows)) & (held | violated)
    return _Program(unit, gradient, hessian, matrix, terms, ends, held, squared)


def _convexified(program: _Program, state: State, at: Point, eps: float) -> tuple[Array, ...]:
    """A strictly convex objective, as the inverse root of its Hessian and its gradient. Then the
    model's own gradient, the least curvature that each variable has been given, and the shift.

    It is augmented by the squares of the held rows. They vanish if those are active again, and
    make it convex wherever the Hessian is so on their null space.
    """
    (_, gradient, hessian, matrix, terms, ends, held, squared), m = program, len(program.matrix)
    nearest = ends.project(jnp.zeros_like(ends.lower))
    targets = jnp.where(state.sides > 0, ends.upper, ends.lower)
    targets = jnp.where((nearest != 0) | ~held, nearest, targets)

    def gram(weights: Array) -> tuple[Array, Array]:
        """The Hessian and gradient of ½ Σ weight·(row·d − target)², over rows and bounds."""
        weighted = weights * targets
        return (
            small_matmul(matrix.T * weights[None, :m], matrix) + jnp.diag(weights[m:]),
            -matvec(matrix.T, weighted[:m]) - weighted[m:],
        )

    squares = jnp.concatenate([jnp.sum(matrix * matrix, axis=1), jnp.ones_like(at.x)])
    augmentation, augmentation_slope = gram(jnp.where(held & ~squared, ratio(1, squares), 0))
    nothing = jnp.zeros_like(augmentation), jnp.zeros_like(augmentation_slope)
    gauss_newton, violation_slope = control.rarely(
        state.restoring, lambda: gram(squared.astype(terms.dtype)), nothing, cheap=True
    )
    # So little curvature moves no solution, and lets a linear program reach the trust region.
    floor = eps**0.5 * terms / largest(state.radius) + eps**0.6 * jnp.diag(gauss_newton) + eps**1.25
    # A variable without curvature would make all the rows that involve it look parallel.
    largest_squares = jnp.max(matrix * matrix, axis=0, initial=0)
    floor += eps**0.75 * largest(terms + jnp.abs(violation_slope)) * largest_squares
    # By Gershgorin's theorem, a shift of all of this makes the Hessian semidefinite.
    damping = jnp.sum(jnp.abs(hessian), axis=1) + floor + eps * jnp.diag(augmentation)
    regularised = hessian + gauss_newton + jnp.diag(floor)
    root, weight, shift = convexified_root(regularised, augmentation, damping, state.shift)
    # Steps that keep to a plane of symmetry would never find the negative curvature across it.
    uphill = jnp.where(state.restoring, normalised(at.aux.objective.grad * state.scales.x)[0], 0)
    tilt = jnp.minimum(shift, state.shift) * damping * (uphill + irregular(uphill) / 4)
    slope = gradient + violation_slope
    linear = slope + weight * augmentation_slope + _TILT * state.predicted.length * tilt
    return root, linear, slope, floor, shift
