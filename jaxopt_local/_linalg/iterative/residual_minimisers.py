"""Krylov methods that minimise the residual, for any square matrix known by its products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._jax import control
from ..dense.cholesky import triangular_solve
from ..vectors import (
    Operator,
    dot,
    irregular,
    matmul,
    matvec,
    norm,
    normalised,
    ratio,
    safe_sqrt,
    with_entry,
)

# Directions kept from one cycle of GMRES to the next, without which restarts can stagnate.
_RECYCLED = 16
# A cycle that leaves more than this share of the residual has met rounding or a singularity.
_STAGNANT = 1 - 1e-4
# Plain iteration is kept while it takes no more than twenty products for a digit.
_SLOWEST_RATE = 0.9


class Solution(NamedTuple):
    """An approximate solution, what it leaves of the right-hand side, and its cost."""

    x: Array
    residual: Array
    products: Array


def solve_matrix_free(
    operator: Operator,
    rhs: Array,
    rtol: ArrayLike,
    max_products: Any,
    *,
    restart: int = 30,
    symmetric: bool = False,
    keep_best: bool = True,
) -> Solution:
    """Solve A x = rhs from zero, until the residual has shrunk by `rtol` or will shrink no more.

    A `symmetric` matrix, or one that a probe shows to be so, gets MINRES, which never restarts
    and so copes with far worse conditioning. Any other gets GMRES. Not differentiable.

    If rhs is outside the range of A, x passes the least-squares solution and then grows, while the
    tracked residual falls by less than rounding adds. With `keep_best` MINRES returns the x from
    before that. GMRES does not, so its true residual can then exceed the one that it reports.
    """
    size = norm(rhs)
    unit = rhs * ratio(1, size)
    if symmetric:
        found = _refined_minres(operator, unit, rtol, max_products, keep_best)
    else:
        u, v = (irregular(unit, variant) + 0 * unit for variant in (1, 2))
        images = lax.map(operator, jnp.stack([u, v]))
        skew = jnp.abs(dot(u, images[1]) - dot(v, images[0]))
        seems_symmetric = skew <= 64 * jnp.finfo(rhs.dtype).eps * norm(u * images[1])
        budget = jnp.where(seems_symmetric, max_products - 2, 0)
        found = _refined_minres(operator, unit, rtol, budget, keep_best)
        found = found._replace(products=found.products + 2)
        found = _gmres(operator, found, rtol, max_products, min(restart, rhs.size))
    return Solution(size * found.x, size * found.residual, found.products)


def gmres(operator: Operator, rhs: Array, rtol: ArrayLike, max_products: Any) -> Solution:
    """The same by GMRES alone, which compiles to a smaller program."""
    size = norm(rhs)
    start = _Progress(jnp.zeros_like(rhs), rhs * ratio(1, size), jnp.int32(0), jnp.asarray(True))
    found = _gmres(operator, start, rtol, max_products, min(30, rhs.size))
    return Solution(size * found.x, size * found.residual, found.products)


def by_iteration_first(
    operator: Operator,
    rhs: Array,
    rtol: float,
    budget: Any,
    otherwise: Callable[[Any], Solution] | None = None,
) -> Solution:
    """Solve (J − I)x = rhs by x ← Jx − rhs, or if J contracts slowly, by `otherwise`(budget left).

    That takes one product and no basis a step, which in a batch is many times cheaper than GMRES,
    the default for `otherwise`.
    """
    unit, size = normalised(rhs)
    first = dot(unit, unit)

    def is_solved(squares: Array) -> Array:
        return squares <= rtol**2 * first

    def goes_on(carry: tuple[Solution, Array]) -> Array:
        found, squares = carry
        bound = 4 * first * _SLOWEST_RATE ** (2 * found.products.astype(rhs.dtype))
        return ~is_solved(squares) & (squares < bound) & (found.products < budget)

    def iterate(carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        x, residual, products = carry[0]
        after = residual + operator(residual)
        return Solution(x - residual, after, products + 1), dot(after, after)

    start = Solution(jnp.zeros_like(rhs), unit, jnp.int32(0))
    (x, residual, products), squares = control.while_loop(goes_on, iterate, (start, first))

    def afresh() -> Solution:
        # A lane that is solved gets no budget, so that it cannot hold up the others.
        left = jnp.where(is_solved(squares), 0, budget - products)
        found = gmres(operator, rhs, rtol, left) if otherwise is None else otherwise(left)
        return found._replace(products=found.products + products)

    return control.rarely(
        ~is_solved(squares), afresh, Solution(size * x, size * residual, products)
    )


class _Progress(NamedTuple):
    x: Array
    residual: Array
    products: Array
    gaining: Array


def _is_unfinished(progress: _Progress, rtol: ArrayLike, budget: Any) -> Array:
    return progress.gaining & (norm(progress.residual) > rtol) & (progress.products + 2 <= budget)


def _refined_minres(
    operator: Operator, rhs: Array, rtol: ArrayLike, budget: Any, keep_best: bool
) -> _Progress:
    """The residual that MINRES tracks drifts from the true one, so it is run on what is left."""

    def refine(old: _Progress) -> _Progress:
        left = budget - old.products - 1
        correction, products = _minres(operator, old.residual, rtol, left, keep_best)
        x = old.x + correction
        residual = rhs - operator(x)
        before, after = norm(old.residual), norm(residual)
        x, residual = control.select(after < before, (x, residual), (old.x, old.residual))
        return _Progress(x, residual, old.products + products + 1, after < before / 2)

    start = _Progress(jnp.zeros_like(rhs), rhs, jnp.int32(0), jnp.asarray(True))
    return control.while_loop(lambda old: _is_unfinished(old, rtol, budget), refine, start)


class _Lanczos(NamedTuple):
    x: Array
    vectors: tuple[Array, Array]  # The last two of the orthonormal basis.
    directions: tuple[Array, Array]
    coupling: Array
    rotations: tuple[Array, Array, Array, Array]  # The last two cosines and sines.
    residual: Array  # Its norm, with a sign.
    magnitude: Array  # Of the matrix, as far as it has been seen.
    singular: Array
    products: Array
    rounding: Array  # Of A x.
    best: Any  # If kept: the x with the least bound on its true residual, and that bound.


def _minres(
    operator: Operator, rhs: Array, atol: ArrayLike, budget: Any, keep_best: bool
) -> tuple[Array, Array]:
    eps = float(jnp.finfo(rhs.dtype).eps)

    def iterate(old: _Lanczos) -> _Lanczos:
        (v, v_old), (d, d_old), (c, s, c_old, s_old) = old.vectors, old.directions, old.rotations
        image = operator(v) - old.coupling * v_old
        diagonal = dot(v, image)
        image -= diagonal * v
        coupling = norm(image)
        # The new column of the tridiagonal matrix, turned by the last two rotations.
        above = c_old * old.coupling
        pivot = c * diagonal - s * above
        length = jnp.hypot(pivot, coupling)
        magnitude = jnp.maximum(old.magnitude, jnp.hypot(diagonal, coupling))
        singular = ~(jnp.hypot(pivot, c * coupling) > 4 * eps * magnitude)
        inverse = jnp.where(singular, 0, ratio(1, length))
        direction = (v - (c * above + s * diagonal) * d - s_old * old.coupling * d_old) * inverse
        cosine, sine = pivot * inverse, coupling * inverse
        x, residual = old.x + cosine * old.residual * direction, -sine * old.residual
        rounding = 4 * eps * magnitude * safe_sqrt(dot(x, x))
        best = None
        if keep_best:
            bound = jnp.abs(residual) + rounding
            best = control.select(bound < old.best[1], (x, bound), old.best)
        return _Lanczos(
            x,
            (image * ratio(1, coupling), v),
            (direction, d),
            coupling,
            (cosine, sine, c, s),
            residual,
            magnitude,
            singular,
            old.products + 1,
            rounding,
            best,
        )

    def is_unfinished(old: _Lanczos) -> Array:
        # Below the rounding of A x there is nothing to gain; if A is singular, x would only grow.
        floor = jnp.maximum(atol, old.rounding)
        return (jnp.abs(old.residual) > floor) & ~old.singular & (old.products < budget)

    size, zeros, zero = norm(rhs), jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    start = _Lanczos(
        zeros, (rhs * ratio(1, size), zeros), (zeros, zeros), zero,
        (zero + 1, zero, zero + 1, zero), size, zero, jnp.asarray(False), jnp.int32(0),
        zero, (zeros, size) if keep_best else None,
    )  # fmt: skip
    end = control.while_loop(is_unfinished, iterate, start)
    return end.best[0] if keep_best else end.x, end.products


def _gmres(
    operator: Operator, start: _Progress, rtol: ArrayLike, budget: Any, restart: int
) -> _Progress:
    """Restarted GMRES that stays orthogonal to the images of its last corrections (GCROT)."""
    kept = jnp.zeros((_RECYCLED, start.x.size), start.x.dtype)

    def cycle(
        carry: tuple[_Progress, Array, Array, Array],
    ) -> tuple[_Progress, Array, Array, Array]:
        old, sources, images, count = carry
        steps = jnp.minimum(restart, budget - old.products - 1)
        source, products = _arnoldi(operator, images, old.residual, rtol, restart, steps)
        source = normalised(source)[0]
        image = operator(source)
        overlaps = matvec(images, image)
        source, image = source - matmul(overlaps, sources), image - matmul(overlaps, images)
        scale = ratio(1, norm(image))
        source, image = jnp.nan_to_num(scale * source), jnp.nan_to_num(scale * image)
        share = dot(image, old.residual)
        residual = old.residual - share * image
        gaining = norm(residual) < _STAGNANT * norm(old.residual)
        new = _Progress(old.x + share * source, residual, old.products + products + 1, gaining)
        row = count % _RECYCLED
        return new, with_entry(sources, source, row), with_entry(images, image, row), count + 1

    # MINRES that has got close and then stopped has met rounding, which GMRES cannot mend.
    start = start._replace(gaining=start.gaining | (norm(start.residual) > 1e-3))
    return control.while_loop(
        lambda carry: _is_unfinished(carry[0], rtol, budget),
        cycle,
        (start, kept, kept, jnp.int32(0)),
    )[0]


class _Arnoldi(NamedTuple):
    basis: Array
    triangle: Array
    rotation: Array  # The product of the rotations that make the Hessenberg matrix triangular.
    steps: Array
    exhausted: Array


def _arnoldi(
    operator: Operator, deflated: Array, rhs: Array, atol: ArrayLike, restart: int, most: Array
) -> tuple[Array, Array]:
    """One cycle of GMRES, up to a factor, with the rows of `deflated` projected out."""
    size, index = norm(rhs), jnp.arange(restart + 1, dtype=jnp.int32)
    eps = float(jnp.finfo(rhs.dtype).eps)

    def extend(old: _Arnoldi) -> _Arnoldi:
        j = old.steps
        image = operator(old.basis[j])
        magnitude = norm(image)
        image -= matmul(matvec(deflated, image), deflated)
        column = jnp.zeros(restart + 1, rhs.dtype)
        # Twice, since once loses orthogonality.
        for _ in range(2):
            overlaps = matvec(old.basis, image)
            image, column = image - matmul(overlaps, old.basis), column + overlaps
        length = norm(image)
        column = matvec(old.rotation, column)
        pivot = jnp.hypot(column[j], length)
        useful = pivot > 4 * eps * magnitude
        c = jnp.where(useful, ratio(column[j], pivot), 0)
        s = jnp.where(useful, ratio(length, pivot), 1)
        upper, lower = old.rotation[j], old.rotation[j + 1]
        rotation = with_entry(old.rotation, c * upper + s * lower, j)
        above = jnp.where(useful & (index < j), column, 0)
        column = jnp.where(index == j, jnp.where(useful, pivot, 1), above)
        return _Arnoldi(
            with_entry(old.basis, image * ratio(1, length), j + 1),
            with_entry(old.triangle, column, j),
            with_entry(rotation, c * lower - s * upper, j + 1),
            j + 1,
            ~(length > 4 * eps * magnitude),
        )

    def is_unfinished(old: _Arnoldi) -> Array:
        remaining = size * jnp.abs(old.rotation[old.steps, 0])
        return (remaining > atol) & ~old.exhausted & (old.steps < most)

    basis = with_entry(jnp.zeros((restart + 1, rhs.size), rhs.dtype), rhs * ratio(1, size), 0)
    identity = jnp.eye(restart + 1, dtype=rhs.dtype)
    start = _Arnoldi(basis, identity, identity, jnp.int32(0), jnp.asarray(False))
    end = control.while_loop(is_unfinished, extend, start)
    target = jnp.where(index < end.steps, end.rotation[:, 0], 0)
    return matmul(triangular_solve(end.triangle.T, target, lower=False), end.basis), end.steps
