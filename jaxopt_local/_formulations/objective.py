"""A scalar function to minimise."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives.autodiff import RESTRICTING, has_forward_mode, needs_strong_zeros
from .._derivatives.strong_zeros import with_strong_zeros
from .._engine.task import Cost, Formulation
from .._inputs.derivatives import BY_DIFFERENCES, Derivative, Source, choose_source
from .._inputs.layout import Layout, refuse_half_precision
from .._jax.struct import PyTree, static
from .._linalg.vectors import dot, is_finite
from .._protocol.method import Linearisation, Point
from .._protocol.problem import Problem
from .._staging.tracing import Traced, call, trace
from .expansion import Expandable


class Smooth(Formulation):
    """A scalar function of the flat vector. A subclass can `describe` it; this adds the Hessian."""

    hess: Source = dataclasses.field(default=Source(), kw_only=True)

    @property
    def functions(self) -> tuple[Any, ...]:
        """The user's, each with its `jac`. The first is the one whose calls are counted."""
        raise NotImplementedError

    @property
    def by_differences(self) -> bool:
        """Whether the gradient is made of differences."""
        return any(own.jac.by_differences for own in self.functions)

    def primitives(self) -> frozenset[str]:
        found = (own.function.primitives | own.jac.primitives for own in self.functions)
        return self.hess.primitives.union(*found)

    def cost(self, problem: Problem, order: int) -> Cost:
        calls = self.functions[0].jac.calls(problem.n) if order else 1
        return Cost(calls, calls * self.hess.product_calls(problem) if order == 2 else 0)

    def products(self, problem: Problem, at: Point) -> Linearisation:
        return self._with_hessian(problem, at.x, at.grad)[2]

    def evaluate(self, problem: Problem, x: Array, order: int) -> Point:
        if order < 2:
            return screened(problem, self.describe(problem, x, order))
        _, point, hessian = self._with_hessian(problem, x)
        linear = Linearisation(hessian.matvec, hessian.matvec, partial(self._matrix, hessian, x))
        return screened(problem, point._replace(linear=linear))

    def differentiable_value(self, problem: Problem, x: Array) -> Array:
        point = self.describe(problem, lax.stop_gradient(x), 1)
        return point.f + dot(point.grad, x - point.x)

    def condition(self, problem: Problem, x: Array) -> Array:
        return self.describe(problem, x, 1).grad

    def _with_hessian(
        self, problem: Problem, x: Array, grad: Array | None = None
    ) -> tuple[Array, Point, Linearisation]:
        def gradient(x: Array) -> tuple[Array, Point]:
            point = self.describe(problem, x, 1)
            return point.grad, point

        step = problem.eps ** (1 / 3 if self.by_differences else 1 / 2)
        return self.hess.on_demand(gradient, problem, x, step, grad)

    def _matrix(self, hessian: Linearisation, x: Array, *increments: Array) -> Array:
        """The Hessian as a method gets it from `dense`."""
        matrix = hessian.dense(*increments)
        return (matrix + matrix.T) / 2


class Objective(Expandable, Smooth):
    """The user's scalar function."""

    function: Traced  # Returns the value and the auxiliary output.
    jac: Source
    eps: float = static()

    @property
    def functions(self) -> tuple[Any, ...]:
        return (self,)

    def blank(self, problem: Problem, order: int) -> Point:
        value, aux = self.function.zeros()
        grad = jnp.zeros_like(problem.x0) if order else None
        infinite, nan = (jnp.asarray(fill, value.dtype) for fill in (jnp.inf, jnp.nan))
        return Point(problem.x0, infinite, nan, grad, aux)

    def describe(self, problem: Problem, x: Array, order: int) -> Point:
        if order == 0:
            (value, aux), grad = self.function(x), None
        elif self.jac.is_autodiff and self.jac.modes.reverse:
            value, pull, aux = jax.vjp(self.function, x, has_aux=True)
            pull = with_strong_zeros(pull) if self.jac.strong_zeros else pull
            (grad,) = pull(jnp.ones_like(value))
        else:
            value, aux, grad = self.jac.jacobian(self.function, problem, x)
        return Point(x, value, value, grad, aux)

    def differentiable_value(self, problem: Problem, x: Array) -> Array:
        if self.jac.is_autodiff and self.jac.modes.reverse:
            return self.function(x)[0]
        return super().differentiable_value(problem, x)


def screened(problem: Problem, point: Point) -> Point:
    """The point with f = +inf, unless it and its gradient are finite."""
    finite = jnp.isfinite(point.f)
    if point.grad is not None:
        # An infinite slope is harmless where it presses a variable against its bound.
        finite &= is_finite(problem.projected_gradient(point.x, point.grad))
        if problem.box is not None:
            cap = float(jnp.finfo(point.x.dtype).max) ** 0.25
            point = point._replace(grad=jnp.nan_to_num(point.grad, posinf=cap, neginf=-cap))
    return point._replace(f=jnp.where(finite, point.f, jnp.inf))


def split_aux(output: Any, has_aux: bool) -> tuple[Any, PyTree]:
    """A function's output as its value and its auxiliary part."""
    if not has_aux:
        return output, None
    if not (isinstance(output, tuple | list) and len(output) == 2):
        raise TypeError("has_aux=True, so fun must return a pair (value, aux).")
    return output[0], output[1]


def trace_objective(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    x0: Array,
    *,
    sign: int = 1,
    jac: Derivative = None,
    hess: Derivative = None,
    has_aux: bool = False,
    order: int = 1,
    with_products: bool = False,
) -> Objective:
    """`sign` times `fun(x, *args)`, as a function of the flat vector."""
    precisions = [layout.eps]

    def traced(name: str, flat: Callable[[Any], Any], function: Callable[..., Any]) -> Traced:
        return trace(lambda x: flat(call(name, function, layout.unflatten(x), args)), x0)

    def signed(array: Array) -> Array:
        return (array if sign > 0 else -array).astype(layout.dtype)

    def flat_value(output: Any) -> tuple[Array, PyTree]:
        value, aux = split_aux(output, has_aux)
        value = _as_scalar(value)
        if jnp.issubdtype(value.dtype, jnp.floating):
            precisions.append(float(jnp.finfo(value.dtype).eps))
        return signed(value), aux

    function = traced("fun", flat_value, fun)
    trace_jac = partial(traced, "jac", lambda grad: signed(_flat_gradient(grad, layout)))
    first = choose_source("jac", jac, lambda x: function(x)[0], x0, function.primitives, trace_jac)
    objective = Objective(function, first, max(precisions))
    problem = Problem(x0, None, None, objective.eps)
    if with_products:
        return objective.replace(hess=curvature_source(objective, problem))
    if order < 2:
        return objective
    if hess is None and first.by_differences:
        hess = "finite-difference"
    trace_hess = partial(traced, "hess", lambda h: signed(flat_matrix("hess", h, layout, layout)))
    slope = partial(objective.condition, problem)
    second = choose_source("hess", hess, slope, x0, objective.primitives(), trace_hess)
    return objective.replace(hess=second)


def curvature_source(function: Smooth, problem: Problem) -> Source:
    """Autodiff of the gradient; or differences, if that cannot be had or would be dear to compile.

    A function with a loop or a rule of its own is most often an inner solver, and is both.
    """
    primitives, slope = function.primitives(), partial(function.condition, problem)
    is_dear = function.by_differences or primitives & RESTRICTING
    if is_dear or not has_forward_mode(slope, problem.x0):
        return BY_DIFFERENCES
    return Source(strong_zeros=needs_strong_zeros(primitives))


def _as_scalar(value: Any) -> Array:
    if not isinstance(value, jax.Array):
        raise TypeError(
            f"fun must return a scalar, not a {type(value).__name__}. If it returns (value, aux), "
            "pass has_aux=True."
        )
    if value.size != 1:
        raise ValueError(
            f"fun must return a scalar, not an array of shape {value.shape}. Sum it, or pass the "
            "residuals to jo.least_squares or jo.root."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun must return a real scalar, not a complex one. Take jnp.abs or .real.")
    refuse_half_precision(value.dtype, "The value of fun")
    return jnp.squeeze(value)


def _flat_gradient(grad: PyTree, layout: Layout) -> Array:
    if layout.structure.num_nodes == 1 and isinstance(grad, list | tuple):
        grad = jnp.asarray(grad)
    leaves = jax.tree.leaves(grad)
    sizes = [leaf.size * (1 + jnp.iscomplexobj(leaf)) for leaf in leaves]
    if sizes != layout.sizes:
        raise ValueError(
            f"jac must return a gradient shaped like x0, {layout.shapes}, not "
            f"{tuple(leaf.shape for leaf in leaves)}."
        )
    # `jax.grad`'s convention conjugates.
    return layout.flatten(layout.structure.unflatten(map(jnp.conj, leaves)))


def flat_matrix(name: str, blocks: PyTree, rows: Layout, columns: Layout) -> Array:
    """A derivative given as one matrix, or as the nested blocks that `jax.jacobian` returns."""
    if rows.picks is not None:
        return flat_matrix(name, blocks, rows.whole, columns)[rows.free_places]
    if columns.picks is not None:
        return flat_matrix(name, blocks, rows, columns.whole)[:, columns.free_places]
    leaves = [leaf.astype(columns.dtype) for leaf in jax.tree.leaves(blocks)]
    shape = (rows.size, columns.size)
    shapes = [(m, n) for m in rows.sizes for n in columns.sizes]
    if [leaf.size for leaf in leaves] == [m * n for m, n in shapes]:
        is_transposed = len(leaves) == 1 and leaves[0].shape == shape[::-1] != shape
        if not is_transposed:
            supply = (leaf.reshape(block) for leaf, block in zip(leaves, shapes, strict=True))
            return jnp.block([[next(supply) for _ in columns.sizes] for _ in rows.sizes])
    elif sum(leaf.size for leaf in leaves) == rows.size * columns.size:
        return jnp.concatenate([leaf.ravel() for leaf in leaves]).reshape(shape)
    raise ValueError(
        f"{name} must return a matrix of shape {shape}, not {jax.tree.map(jnp.shape, blocks)}."
    )
