"""The quadratic model of f at a halt, and how much of a change in f is rounding."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._jax import control
from .._linalg.dense.conjugate import Basis, Product, conjugate_basis
from .._linalg.iterative.equilibration import EQUILIBRATION_PRODUCTS, root_diagonal
from .._linalg.iterative.krylov import conjugate_gradient
from .._linalg.vectors import dot, irregular, matmul, matvec, ratio
from .._protocol.equation_scales import magnitudes
from .._protocol.method import Curvature, Point
from .._protocol.problem import Problem

# Up to this size every direction is measured, in O(n³) work. It is also where BFGS gives way.
LARGEST_DENSE = 200
# Products for the Newton step of a larger problem, and to look for negative curvature in it.
_NEWTON_PRODUCTS, _SADDLE_PRODUCTS = 500, 20
# Measurements of a bounded problem, each with more variables held. One is the rule.
_PASSES = 4
# Up to this size n³ products fit the fastest cache, and one fused sum beats a loop.
_FEW = 10


class Newton(NamedTuple):
    """The model's view from one point.

    Attributes:
        slopes: The slope along each direction of the basis.
        gains: The fall in f that it promises along each. Their sum is half the squared decrement.
        step: The step that collects them; downhill also where the curvature is negative.
        spans: The largest entry of each direction, as a share of the variables' sizes.
        faint: Which curvatures f could not show over those sizes, so that they may be all error.
    """

    slopes: Array
    gains: Array
    step: Array
    spans: Array
    faint: Array

    @property
    def gain(self) -> Array:
        return jnp.sum(self.gains)


def newton(problem: Problem, basis: Basis, at: Point) -> Newton:
    slopes = matvec(basis.rows, at.grad)
    # A slope that is all rounding, over a curvature that may be so too, is no step to take.
    idle = basis.is_soft(problem.eps) & (jnp.abs(slopes) <= slope_rounding(problem, basis, at))
    spans = jnp.max(jnp.abs(basis.rows) / magnitudes(problem, at.x)[None, :], axis=1)
    least = _least_change(problem, at)
    faint = jnp.abs(basis.curvatures) <= least * spans**2
    idle |= faint & (jnp.abs(slopes) <= least * spans)
    lengths = jnp.where(idle, 0, ratio(slopes, jnp.abs(basis.curvatures)))
    return Newton(slopes, lengths * slopes / 2, -matmul(lengths, basis.rows), spans, faint)


def _least_change(problem: Problem, at: Point) -> Array:
    return 4 * problem.eps * jnp.abs(at.f)


def slope_rounding(problem: Problem, basis: Basis, at: Point) -> Array:
    """The rounding error in each slope. For a fit the terms of the gradient are ‖r‖ times J's."""
    return problem.eps * jnp.sqrt(jnp.abs(at.f)) * jnp.sqrt(basis.magnitudes)


def squared_terms(problem: Problem, basis: Basis, x: Array) -> Array:
    """ε Σ Hᵢᵢxᵢ². For a fit, the sum is of the squared terms that cancel in the residuals."""
    terms = problem.eps**0.5 * basis.lengths * x
    return dot(terms, terms)


def rounding(problem: Problem, terms: Array, f: Array) -> Array:
    """The change in f that rounding accounts for: its own, and that of the terms that make it."""
    own = problem.eps * jnp.abs(f)
    return 4 * (own + problem.eps * terms) + jnp.sqrt(own) * jnp.sqrt(terms) + underflow(problem)


def underflow(problem: Problem) -> float:
    """Below this f is not to be trusted, since the terms of its derivatives are flushed to zero."""
    return float(jnp.finfo(problem.dtype).tiny) / problem.eps


def measure(
    problem: Problem, product: Product, at: Point, budget: Array, *, dense: bool, semidefinite: bool
) -> tuple[Basis, Array]:
    """The basis of the variables that can move, and the products of the `budget` that it took."""

    def among(free: Array, left: Array) -> tuple[Basis, Array]:
        if not dense:
            return _krylov_basis(problem, product, at, free, left)
        scales = jnp.where(free, magnitudes(problem, at.x), 0)
        may_repeat = not semidefinite and left >= 3 * problem.n
        return conjugate_basis(
            product,
            scales,
            problem.eps,
            may_repeat,
            0 if semidefinite else _least_change(problem, at),
        )

    free, box = problem.free(at.x, at.grad), problem.box
    if box is None:
        return among(free, budget)

    loose = loosely_held(problem, at) & (dense and not semidefinite)

    # Newton's step may lead out of the box where the gradient does not. Those are held too.
    def hold(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, used, free, passes = carry
        basis, products = among(free, budget - used)
        model = newton(problem, basis, at)
        blocked = free & jnp.where(jnp.any(free & loose), loose, box.blocks(at.x, model.step))
        saddle = jnp.any((basis.curvatures < 0) & ~basis.is_soft(problem.eps) & ~model.faint)
        saddle &= model.gain <= _least_change(problem, at)
        used += products
        again = jnp.any(blocked) & ~saddle & (budget - used >= least_products(problem, dense))
        return basis, used, free & ~blocked, jnp.where(again, passes - 1, 0)

    rows = jnp.zeros((problem.n if dense else 2, problem.n), problem.dtype)
    blank = Basis(rows, rows[:, 0], rows[:, 0], rows[0])
    start = (blank, jnp.int32(0), free | loose, jnp.int32(_PASSES))
    return control.while_loop(lambda carry: carry[3] > 0, hold, start)[:2]


def loosely_held(problem: Problem, at: Point) -> Array:
    """The variables that the gradient barely presses on their bounds, which may hide a saddle."""
    assert problem.box is not None
    pull = jnp.abs(at.grad) * magnitudes(problem, at.x)
    held = ~problem.free(at.x, at.grad) & (problem.box.lower < problem.box.upper)
    return held & (pull <= problem.eps**0.5 * jnp.abs(at.f))


def least_products(problem: Problem, dense: bool) -> int:
    return problem.n if dense else EQUILIBRATION_PRODUCTS + 2 * _SADDLE_PRODUCTS


def as_curvature(problem: Problem, basis: Basis, at: Point, faint: Array) -> Curvature:
    """What a method needs to go on with. The inverse is given only if it is positive definite."""
    # A variable without a visible effect would get units in which rounding could carry it off.
    sizes = magnitudes(problem, at.x)
    visible = (basis.lengths * sizes) ** 2 > _least_change(problem, at)
    lengths = jnp.where(visible, basis.lengths, jnp.sqrt(jnp.abs(at.f)) / sizes)
    if basis.rows.shape[0] != basis.rows.shape[1]:
        return Curvature(lengths, None, False)
    halves = basis.rows * lengths[None, :]
    halves *= lax.rsqrt(jnp.where(basis.curvatures > 0, basis.curvatures, 1))[:, None]
    inverse = jnp.diag((basis.lengths == 0).astype(halves.dtype))
    if control.is_side_by_side() or problem.n <= _FEW:
        inverse += jnp.sum(halves[:, :, None] * halves[:, None, :], axis=0)
    else:
        # Row by row, since a product of matrices would keep a small solve from being one kernel.
        inverse += lax.map(lambda column: matmul(column, halves), halves.T)
    definite = jnp.all(((basis.curvatures > 0) & ~faint) | ~basis.is_present())
    return Curvature(lengths, inverse, definite & jnp.all(jnp.isfinite(inverse)))


def _krylov_basis(
    problem: Problem, product: Product, at: Point, free: Array, budget: Array
) -> tuple[Basis, Array]:
    """Two directions, by conjugate gradients: Newton's, and one without curvature if any shows."""
    lengths = root_diagonal(product, free, at.x)
    units = jnp.where(free, ratio(1, lengths, problem.size(at.x)), 0)

    def balanced(v: Array) -> Array:
        image = units * product(units * v)
        return jnp.where(jnp.isfinite(image), image, 0)

    # The gradient alone would miss a saddle that the start's symmetry has led to.
    sides = jnp.stack([-units * at.grad, jnp.where(free, irregular(at.x), 0)])
    spare = jnp.minimum(budget - EQUILIBRATION_PRODUCTS - _SADDLE_PRODUCTS, _NEWTON_PRODUCTS)
    budgets = jnp.stack([spare, jnp.int32(_SADDLE_PRODUCTS)])
    solves = lax.map(
        lambda job: conjugate_gradient(balanced, job[0], problem.eps**0.5, job[1]), (sides, budgets)
    )
    flat = jnp.where(solves.indefinite[:, None], solves.direction, 0)
    rows = jnp.stack([solves.x[0], jnp.where(solves.indefinite[0], flat[0], flat[1])])
    curvatures = jnp.pad(dot(rows[0], sides[0])[None], (0, 1))
    basis = Basis(rows * units[None, :], curvatures, jnp.sum(rows * rows, axis=1), lengths)
    return basis, EQUILIBRATION_PRODUCTS + jnp.sum(solves.iterations, dtype=jnp.int32)
