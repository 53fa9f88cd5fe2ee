"""A scalar function to minimise."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._derivatives.autodiff import RESTRICTING, Modes, needs_strong_zeros
from .._derivatives.strong_zeros import with_strong_zeros
from .._engine.task import Cost, Formulation
from .._inputs.derivatives import Derivative, Source, choose_source, differenced
from .._inputs.layout import Layout, refuse_half_precision
from .._jax.struct import PyTree, static
from .._linalg.vectors import dot, is_finite
from .._protocol.method import Linearisation, Point
from .._protocol.problem import Problem
from .._staging.tracing import Traced, call, trace
from .expansion import Expandable


class Smooth(Formulation):
    """A scalar function of the flat vector. Given its gradient, this adds the Hessian."""

    hess: Source = dataclasses.field(default=Source(), kw_only=True)
    # The Hessian for `products`, which only `prox` needs.
    curvature: Source | None = dataclasses.field(default=None, kw_only=True)

    @property
    def by_differences(self) -> bool:
        """Whether the gradient is made of differences."""
        raise NotImplementedError

    def value(self, problem: Problem, x: Array) -> tuple[Array, PyTree]:
        """The value and the auxiliary output."""
        raise NotImplementedError

    def gradient(self, problem: Problem, x: Array) -> tuple[Array, tuple[Array, PyTree]]:
        """The gradient, and the value and auxiliary output."""
        raise NotImplementedError

    def gradient_calls(self, problem: Problem) -> int:
        raise NotImplementedError

    def cost(self, problem: Problem, order: int) -> Cost:
        if order == 0:
            return Cost()
        gradient = self.gradient_calls(problem)
        if order == 1 or not self.hess.by_differences:
            return Cost(gradient)
        return Cost(gradient, self._difference_calls(problem))

    def check_cost(self, problem: Problem) -> Cost:
        if self.curvature is None:
            return Cost(0)
        if self.curvature.by_differences:
            return Cost(0, self._difference_calls(problem))
        return Cost(self.gradient_calls(problem))

    def products(self, problem: Problem, at: Point) -> Linearisation:
        assert self.curvature is not None
        if self.curvature.by_differences:
            return self._differenced_hessian(problem, at.x, at.grad)
        return self.curvature.linearise(lambda x: self.gradient(problem, x), problem, at.x)[2]

    def _difference_calls(self, problem: Problem) -> int:
        """The calls for a Hessian product by differences: one gradient, or two in a box."""
        return self.gradient_calls(problem) * (1 if problem.box is None else 2)

    def evaluate(self, problem: Problem, x: Array, order: int) -> Point:
        point = self._second_order(problem, x) if order == 2 else self.describe(problem, x, order)
        return screened(problem, point)

    def describe(self, problem: Problem, x: Array, order: int) -> Point:
        grad, (value, aux) = self.gradient(problem, x) if order else (None, self.value(problem, x))
        return Point(x, value, value, grad, aux)

    def differentiable_value(self, problem: Problem, x: Array) -> Array:
        place = lax.stop_gradient(x)
        grad, (value, _) = self.gradient(problem, place)
        return value + dot(grad, x - place)

    def condition(self, problem: Problem, x: Array) -> Array:
        return self.gradient(problem, x)[0]

    def _second_order(self, problem: Problem, x: Array) -> Point:
        if self.hess.by_differences:
            grad, (value, aux) = self.gradient(problem, x)
            hessian = self._differenced_hessian(problem, x, grad)
        else:
            grad, (value, aux), hessian = self.hess.linearise(
                lambda x: self.gradient(problem, x), problem, x
            )

        def symmetrised(*increments: Array) -> Array:
            matrix = hessian.dense(*increments)
            return (matrix + matrix.T) / 2

        linear = Linearisation(hessian.matvec, hessian.matvec, symmetrised)
        return Point(x, value, value, grad, aux, linear)

    def _differenced_hessian(self, problem: Problem, x: Array, grad: Array) -> Linearisation:
        relative = problem.eps ** (1 / 3 if self.by_differences else 1 / 2)
        hessian = differenced(partial(self.condition, problem), problem, x, grad, relative)
        return hessian._replace(rmatvec=hessian.matvec)


class Objective(Expandable, Smooth):
    """The user's scalar function."""

    function: Traced  # Returns the value and the auxiliary output.
    jac: Source
    eps: float = static()

    @property
    def by_differences(self) -> bool:
        return self.jac.by_differences

    def primitives(self) -> frozenset[str]:
        return self.function.primitives | self.jac.primitives | self.hess.primitives

    def gradient_calls(self, problem: Problem) -> int:
        return self.jac.calls(problem.n)

    def blank(self, problem: Problem, order: int) -> Point:
        value, aux = self.function.zeros()
        grad = jnp.zeros_like(problem.x0) if order else None
        infinite, nan = (jnp.asarray(fill, value.dtype) for fill in (jnp.inf, jnp.nan))
        return Point(problem.x0, infinite, nan, grad, aux)

    def value(self, problem: Problem, x: Array) -> tuple[Array, PyTree]:
        return self.function(x)

    def gradient(self, problem: Problem, x: Array) -> tuple[Array, tuple[Array, PyTree]]:
        if self.jac.supplied is None and self.jac.modes.reverse:
            value, pull, aux = jax.vjp(self.function, x, has_aux=True)
            pull = with_strong_zeros(pull) if self.jac.strong_zeros else pull
            return pull(jnp.ones_like(value))[0], (value, aux)
        value, aux, grad = self.jac.jacobian(self.function, problem, x)
        return grad, (value, aux)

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

    def signed(array: Array) -> Array:
        return (array if sign > 0 else -array).astype(layout.dtype)

    def flat_fun(x: Array) -> tuple[Array, PyTree]:
        value, aux = split_aux(call("fun", fun, layout.unflatten(x), args), has_aux)
        value = _as_scalar(value)
        if jnp.issubdtype(value.dtype, jnp.floating):
            precisions.append(float(jnp.finfo(value.dtype).eps))
        return signed(value), aux

    def trace_jac(jac: Callable[..., Any]) -> Traced:
        def flat_jac(x: Array) -> Array:
            return signed(_flat_gradient(call("jac", jac, layout.unflatten(x), args), layout))

        return trace(flat_jac, x0)

    def trace_hess(hess: Callable[..., Any]) -> Traced:
        def flat_hess(x: Array) -> Array:
            blocks = call("hess", hess, layout.unflatten(x), args)
            return signed(flat_matrix("hess", blocks, layout, layout))

        return trace(flat_hess, x0)

    function = trace(flat_fun, x0)
    gradient = choose_source(
        "jac", jac, lambda x: function(x)[0], x0, function.primitives, trace_jac
    )
    objective = Objective(function, gradient, max(precisions))
    problem = Problem(x0, None, None, objective.eps)
    if with_products:
        objective = objective.replace(curvature=curvature_source(objective, problem))
    if order < 2:
        return objective
    if hess is None and gradient.by_differences:
        hess = "finite-difference"
    slope = partial(objective.condition, problem)
    hessian = choose_source("hess", hess, slope, x0, objective.primitives(), trace_hess)
    return objective.replace(hess=hessian)


def curvature_source(function: Smooth, problem: Problem) -> Source:
    """Autodiff of the gradient; or differences, if that cannot be had or would be dear to compile.

    A function with a loop or a rule of its own is most often an inner solver, and is both.
    """
    primitives = function.primitives()
    if function.by_differences or primitives & RESTRICTING or not _has_hessian(function, problem):
        return Source(modes=Modes(False, False))
    return Source(strong_zeros=needs_strong_zeros(primitives))


def _has_hessian(function: Smooth, problem: Problem) -> bool:
    gradient = partial(function.condition, problem)
    try:
        jax.eval_shape(lambda x: jax.jvp(gradient, (x,), (x,)), problem.x0)
    except NotImplementedError:
        return False
    return True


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
    return value.reshape(())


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
    return layout.flatten_gradient(layout.structure.unflatten(leaves))


def flat_matrix(name: str, blocks: PyTree, rows: Layout, columns: Layout) -> Array:
    """A derivative given as one matrix, or as the nested blocks that `jax.jacobian` returns."""
    if columns.picks is not None:
        matrix = flat_matrix(name, blocks, rows.whole, columns.whole)
        return matrix[rows.free_places][:, columns.free_places]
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
