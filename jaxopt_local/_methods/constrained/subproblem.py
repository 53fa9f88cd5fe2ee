"""The quadratic program of one step of SQP, in scaled variables and within a trust region."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.dense.convexify import convexified_root, row_sums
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

    Squares of the rows that held last time are added to it. They vanish if those rows hold again,
    and make it convex wherever the Hessian is so on their null space. While restoring, the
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
    aims = jnp.where(model.sides > 0, ends.upper, ends.lower)
    aims = jnp.where((nearest != 0) | ~held, nearest, aims)
    squared = restoring & is_row & (held | (nearest != 0))
    squares = jnp.concatenate([jnp.sum(matrix * matrix, axis=1), jnp.ones_like(at.x)])
    stiffened = jnp.where(held & ~squared, ratio(1, squares), 0)

    def gram(weights: Array) -> tuple[Array, Array]:
        pulls = weights * aims
        return (
            small_matmul(matrix.T * weights[None, :m], matrix) + jnp.diag(weights[m:]),
            -matvec(matrix.T, pulls[:m]) - pulls[m:],
        )

    stiffness, tension = gram(stiffened)
    nothing = jnp.zeros_like(stiffness), jnp.zeros_like(tension)
    fit, pull = control.rarely(
        restoring, lambda: gram(squared.astype(size.dtype)), nothing, cheap=True
    )
    forces = jnp.abs(at.aux.multipliers) * scales.rows / size
    terms = jnp.abs(gradient) + matvec(jnp.abs(matrix.T), forces)
    # So little curvature moves no solution, and lets a linear program reach the trust region.
    floor = eps**0.5 * terms / largest(model.radius) + eps**0.6 * jnp.diag(fit) + eps**1.25
    # A variable that costs nothing to move would make all the rows that hold it look alike.
    floor += (
        eps**0.75 * largest(terms + jnp.abs(pull)) * jnp.max(matrix * matrix, axis=0, initial=0)
    )
    damping = row_sums(hessian) + floor + eps * jnp.diag(stiffness)
    root, rigidity, shift = convexified_root(
        hessian + fit + jnp.diag(floor), stiffness, damping, model.shift
    )
    # Steps that keep to a plane of symmetry would never find the negative curvature across it.
    uphill = jnp.where(restoring, normalised(at.aux.objective.grad * scales.x)[0], 0)
    tilt = jnp.minimum(shift, model.shift) * damping * (uphill + irregular(uphill) / 4)

    reach = jnp.pad(model.radius, (m, 0), constant_values=jnp.inf)
    region = Box(
        jnp.where(squared, -jnp.inf, jnp.maximum(ends.lower, -reach)),
        jnp.where(squared, jnp.inf, jnp.minimum(ends.upper, reach)),
    )
    sizes = jnp.concatenate([row_terms(at, model.values), jnp.abs(at.x)])
    found = quadratic_program.solve(
        root, gradient + pull + rigidity * tension + _TILT * model.length * tilt, matrix, region,
        eps * sizes / units, held,
    )  # fmt: skip

    step = Box(region.lower[m:], region.upper[m:]).project(found.step)
    on_end = jnp.where(found.sides > 0, ends.upper <= reach, ends.lower >= -reach)
    sides = jnp.where(on_end, found.sides, 0)
    bound = jnp.where(sides[m:] > 0, problem.sides.upper, problem.sides.lower)
    trial = jnp.where(sides[m:] != 0, bound, at.x + scales.x * step)
    values = model.values + scales.rows * matvec(matrix, step)

    # A row that holds with no force may hide a saddle, so it is not stiffened.
    pushes = jnp.abs(found.multipliers)
    support = jnp.concatenate(
        [jnp.min(ratio(terms[None, :], jnp.abs(matrix), jnp.inf), axis=1), terms]
    )
    firm_sides = jnp.where(pushes > eps**0.5 * support, sides, 0)
    # Those of a program that could not be solved grow without limit.
    multipliers = jnp.where(
        found.solved, found.multipliers[:m] * size, at.aux.multipliers * scales.rows
    )
    multipliers = jnp.where(restoring, excess(values, problem.ends) / scales.rows, multipliers)
    bend = dot(step, matvec(hessian, step))
    inside = jnp.all(on_end | (found.sides == 0))
    # A stiffened row that is let go has held the step back, and so has any row while restoring.
    whole = inside & jnp.all((firm_sides != 0) | ~held | equality | squared)
    whole &= ~(restoring & jnp.any(firm_sides[:m] != 0))
    least = floor + (4 * eps if problem.exact_hessian else eps**0.5) * jnp.abs(jnp.diag(hessian))
    newton = NewtonStep(
        move=scales.x * step,
        multipliers=multipliers / scales.rows,
        gain=size * jnp.maximum(jnp.abs(dot(gradient + pull, step)), jnp.abs(bend)),
        whole=whole,
        definite=(shift == 0) & jnp.all(_ABOVE_FLOOR * least * found.freedom < 1),
    )
    change = size * (dot(gradient, step) + bend / 2)
    return Proposal(trial, newton, change, values, firm_sides, shift)
