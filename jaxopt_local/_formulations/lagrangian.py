"""An objective with constraints, as its Lagrangian."""

import dataclasses
import itertools
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives.autodiff import images_of_basis
from .._engine.task import Formulation
from .._inputs.bounds import flat_ends
from .._inputs.constraints import Read
from .._inputs.derivatives import BY_DIFFERENCES
from .._inputs.layout import Layout
from .._jax import control
from .._jax.struct import static
from .._linalg.sparse.kkt_pattern import KKTPattern
from .._linalg.vectors import dot, irregular, is_finite, largest, ratio
from .._protocol.box import Box
from .._protocol.lagrangian import Evaluation, Scales, Weights, excess, from_held_end, is_active
from .._protocol.method import Linearisation, Point
from .._protocol.problem import Problem
from .._sizes import LARGEST_IN_ONE_KERNEL
from .expansion import expanded
from .objective import Smooth, curvature_source
from .residuals import VectorFunction, trace_residuals


class Lagrangian(Smooth):
    """f + yᵀc, or its augmented form, for the `weights` that the method has set.

    `Point.f` is the objective itself unless there are penalties; `Point.aux` is an `Evaluation`.
    """

    objective: Any  # An `Objective` or a `SumOfSquares`.
    parts: tuple[VectorFunction, ...]
    ends: Box
    weights: Weights
    eps: float = static()
    dense: bool = False  # Whether the constraints' Jacobian is formed at each point.
    # If given, only these entries of that Jacobian and of the Hessian are, as flat vectors.
    pattern: KKTPattern | None = static(default=None)

    descends = False

    @property
    def functions(self) -> tuple[Any, ...]:
        return (self.objective, *self.parts)

    def blank(self, problem: Problem, order: int) -> Point:
        own, none = self.objective.blank(problem, min(order, 1)), jnp.zeros_like(self.ends.lower)
        shape = (none.size, problem.n) if self.pattern is None else self.pattern.jacobian.rows.shape
        jacobian = jnp.zeros(shape, none.dtype) if self.dense else None
        aux = Evaluation(own, none + jnp.inf, jacobian, none, _no_scales(problem.x0, none))
        return Point(problem.x0, own.f, own.f, own.grad, aux)

    def evaluate(self, problem: Problem, x: Array, order: int) -> Point:
        point = super().evaluate(problem, x, order)
        finite = is_finite(point.aux.values) & jnp.isfinite(point.aux.objective.f)
        if self.dense:
            finite &= is_finite(point.aux.jacobian) & is_finite(point.aux.objective.grad)
        return point._replace(f=jnp.where(finite, point.f, jnp.inf))

    def _matrix(self, hessian: Linearisation, x: Array, *increments: Array) -> Array:
        if self.pattern is not None:
            return self.pattern.hessian_entries(hessian.matvec, x)
        if self._takes_columns_in_turn(x):
            hessian = hessian._replace(dense=partial(images_of_basis, hessian.matvec, x, True))
        return super()._matrix(hessian, x, *increments)

    def _takes_columns_in_turn(self, x: Array) -> bool:
        """Together they would make products of matrices, which on the CPU break up one kernel."""
        sizes = [leaf.size for leaf in jax.tree.leaves(self.functions)]
        small = max(x.size**2, *sizes, 0) <= LARGEST_IN_ONE_KERNEL and not control.is_side_by_side()
        return small and self.dense and self.hess.is_autodiff and "dot_general" in self.primitives()

    def describe(self, problem: Problem, x: Array, order: int) -> Point:
        if order == 0:
            values = _joined([part.function(x)[0] for part in self.parts], x)
            return self._combined(self.objective.describe(problem, x, 0), values, None)
        own = self.objective.describe(problem, x, 1)
        found = [part.jac.linearise(part.function, problem, x) for part in self.parts]

        def add_transposed(rows: Array, total: Array) -> Array:
            """total + Jᵀ rows."""
            pairs = zip(found, self.split(rows), strict=True)
            products = (
                linear.rmatvec(control.vary_alike((own, c))[0]) for (c, _, linear), own in pairs
            )
            return sum(products, total)

        jacobian = None
        if self.dense and self.pattern is not None:
            jacobian = self.pattern.jacobian_entries(
                lambda v: _joined([linear.matvec(v) for *_, linear in found], x),
                lambda rows: add_transposed(rows, jnp.zeros_like(x)),
                x,
            )
        elif self.dense:
            in_turn = self._takes_columns_in_turn(x)
            blocks = [
                images_of_basis(linear.matvec, x, in_turn).T if in_turn else linear.dense()
                for *_, linear in found
            ]
            jacobian = _joined(blocks, x[None, :])
        point = self._combined(own, _joined([values for values, *_ in found], x), jacobian)
        grad = add_transposed(point.aux.multipliers, self.weights.objective * own.grad)
        return point._replace(grad=grad)

    def _combined(self, own: Point, values: Array, jacobian: Array | None) -> Point:
        value, (_, multipliers, penalties) = own.f, self.weights
        if penalties is not None:
            # As yᵀg + ½ρg² for the gaps g: a term y²/ρ would round away the changes of f.
            offsets = ratio(multipliers, penalties)
            shifted = values + offsets
            holds = (excess(shifted, self.ends) != 0) | (self.ends.lower == self.ends.upper)
            gaps = jnp.where(holds, values - self.ends.project(shifted), -offsets)
            value += dot(gaps, multipliers + penalties * gaps / 2)
            multipliers = jnp.where(holds, multipliers + penalties * gaps, 0)
        aux = Evaluation(own, values, jacobian, multipliers, _no_scales(own.x, values))
        return Point(own.x, value, value, None, aux)

    def split(self, rows: Array) -> list[Array]:
        """An entry for each row, as a flat vector for each constraint."""
        stops = list(itertools.accumulate(part.rows.size for part in self.parts))
        return [rows[start:stop] for start, stop in zip([0, *stops], stops, strict=False)]

    def gradient_norm(self, problem: Problem, point: Point) -> Array:
        """The largest error in any of the KKT conditions."""
        values = point.aux.values
        errors = jnp.concatenate(
            [excess(values, self.ends), from_held_end(values, self.ends, point.aux.multipliers)]
        )
        return jnp.maximum(super().gradient_norm(problem, point), largest(errors))

    def meets_gtol(self, problem: Problem, point: Point, gtol: Any) -> Array:
        return (self.gradient_norm(problem, point) <= gtol) & (self.weights.objective > 0)

    def unknowns(self, problem: Problem, point: Point) -> tuple[Problem, Array, Any]:
        """x and the multipliers, with those of inactive rows held at zero by bounds."""
        multipliers, scales = point.aux.multipliers, lax.stop_gradient(point.aux.scales)
        active = is_active(lax.stop_gradient(self.ends), multipliers)
        free = jnp.where(active, jnp.inf, 0 * scales.rows)
        lower, upper = problem.sides  # type: ignore[attr-defined]
        box = Box(jnp.concatenate([lower, -free]), jnp.concatenate([upper, free]))
        start = jnp.concatenate([problem.x0, ratio(scales.f, scales.rows)])
        widened = _Widened(start, box, None, problem.eps, inner=problem, pattern=self.pattern)
        root = jnp.sqrt(scales.f)
        balance = jnp.concatenate([ratio(scales.x, root), ratio(root, scales.rows)])
        return widened, jnp.concatenate([point.x, multipliers]), (balance, scales.f)

    def patterned(self, problem: Problem) -> list[tuple[Any, Any]]:
        own = [pair for part in self.parts for pair in part.patterned(problem)]
        if self.hess.pattern is None or self.hess.by_differences:
            return own
        # Multipliers that differ and are not zero let no row's curvature vanish or cancel.
        weights = self.weights._replace(multipliers=1 + irregular(self.ends.lower))
        posed = self.replace(weights=weights)

        def gradient(x: Array) -> tuple[Array, None]:
            return posed.condition(problem, control.vary_alike((x, self))[0]), None

        return [*own, (gradient, self.hess)]

    def optimality(self) -> Formulation:
        return _Saddle(self)

    def expansion(self, problem: Any, x: Array, moving: list[int]) -> Any:
        return expanded(self, problem.inner, x[: problem.inner.n], moving)


class _Widened(Problem):
    """A problem in x and the multipliers, around the `inner` one in x."""

    inner: Problem = dataclasses.field(kw_only=True)


class _Saddle(Formulation):
    """The KKT conditions on the active rows, as the gradient of the Lagrangian by x and y."""

    lagrangian: Lagrangian

    definite: ClassVar[bool] = False

    def band(self, pattern: KKTPattern) -> KKTPattern:
        return pattern

    def _at(self, problem: Any, unknowns: Array, order: int) -> tuple[Point, Array]:
        x, multipliers = jnp.split(unknowns, [problem.inner.n])
        posed = self.lagrangian.replace(weights=Weights(jnp.ones((), x.dtype), multipliers))
        point = posed.describe(problem.inner, x, order)
        return point, from_held_end(point.aux.values, posed.ends, multipliers)

    def condition(self, problem: Problem, x: Array) -> Array:
        point, gaps = self._at(problem, x, 1)
        return jnp.concatenate([point.grad, gaps])

    def describe(self, problem: Problem, x: Array, order: int) -> Point:
        return self._at(problem, x, order)[0]

    def envelope(self, problem: Problem, x: Array) -> Array:
        point, gaps = self._at(problem, x, 0)
        return point.f + dot(point.aux.multipliers, gaps)


def _joined(pieces: list[Array], like: Array) -> Array:
    return jnp.concatenate(pieces) if pieces else like[:0]


def _no_scales(x: Array, rows: Array) -> Scales:
    return Scales(jnp.zeros_like(x), jnp.zeros_like(rows), jnp.zeros((), x.dtype))


def trace_lagrangian(
    objective: Any,
    constraints: tuple[Read, ...],
    args: tuple[Any, ...],
    layout: Layout,
    x0: Array,
    *,
    order: int,
    estimated: bool,
) -> Lagrangian:
    """`estimated` says that the user has asked for a Hessian by differences."""
    parts, ends = trace_constraints(constraints, args, layout, x0)
    weights = Weights(jnp.ones((), x0.dtype), jnp.zeros_like(ends.lower))
    eps = max(part.eps for part in (objective, *parts))
    lagrangian = Lagrangian(objective, parts, ends, weights, eps)
    if not order:
        return lagrangian
    problem = Problem(x0, None, None, eps)
    hess = BY_DIFFERENCES if estimated else curvature_source(lagrangian, problem)
    return lagrangian.replace(hess=hess)


def trace_constraints(
    constraints: tuple[Read, ...], args: tuple[Any, ...], layout: Layout, x0: Array
) -> tuple[tuple[VectorFunction, ...], Box]:
    """Each as a function of the flat vector, and the ends of all their rows."""
    parts, boxes = [], []
    for place, (fun, jac, own, ends, sparsity) in enumerate(constraints):
        name = f"constraints[{place}]"
        given = args if own is None else own
        part = VectorFunction(*trace_residuals(fun, given, layout, x0, jac=jac, name=name))
        if part.rows.is_complex:
            raise TypeError(f"{name} must return real numbers. Take jnp.abs, or .real and .imag.")
        if sparsity is not None and sparsity.indices is not None:
            pattern = sparsity.pattern(part.function, x0, part.rows.size, layout)
            part = part.replace(jac=part.jac.replace(pattern=pattern))
        parts.append(part)
        boxes.append(flat_ends(ends, part.rows, name))
    lower, upper = (_joined([box[side].astype(x0.dtype) for box in boxes], x0) for side in (0, 1))
    return tuple(parts), Box(lower, upper)
