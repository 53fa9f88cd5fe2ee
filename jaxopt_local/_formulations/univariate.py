"""A function of one variable, or of many independent ones, as an equation or an objective."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._engine.task import Cost, Formulation
from .._inputs.derivatives import Derivative, Source, WithAux, choose_source, increments
from .._inputs.layout import refuse_half_precision
from .._jax.struct import PyTree, static
from .._linalg.vectors import ratio
from .._protocol.method import Point
from .._protocol.problem import Problem
from .._staging.tracing import Traced, call, trace
from .expansion import Expandable
from .objective import split_aux


class Univariate(Expandable, Formulation):
    """A value to make small if `stationary`; else one to bring to zero, whose magnitude is `f`.

    Derivatives are taken along all elements at once, which is right if they are independent.
    """

    function: Traced  # Returns the value and the auxiliary output.
    jac: Source
    hess: Source
    eps: float = static()
    stationary: bool = dataclasses.field(kw_only=True)  # type: ignore[misc]

    diagonal: ClassVar[bool] = True

    def primitives(self) -> frozenset[str]:
        return self.function.primitives | self.jac.primitives | self.hess.primitives

    def cost(self, problem: Problem, order: int) -> Cost:
        first = self.jac.calls(1) if order else 1
        return Cost(first * (self.hess.calls(1) if order == 2 else 1))

    def blank(self, problem: Problem, order: int) -> Point:
        zero, aux = jnp.zeros_like(problem.x0), self.function.zeros()[1]
        return Point(problem.x0, zero + jnp.inf, zero + jnp.nan, zero if order else None, aux)

    def evaluate(self, problem: Problem, x: Array, order: int) -> Point:
        point = self._point(problem, x, order)
        if not self.stationary:
            return point._replace(f=jnp.where(jnp.isnan(point.f), jnp.inf, jnp.abs(point.f)))
        if order:
            # An infinite slope still has a sign; a cusp has none, and is checked like a zero.
            steep = float(jnp.finfo(x.dtype).max) / 4
            point = point._replace(grad=jnp.nan_to_num(point.grad, posinf=steep, neginf=-steep))
        return point._replace(f=jnp.where(jnp.isfinite(point.f), point.f, jnp.inf))

    def describe(self, problem: Problem, x: Array, order: int) -> Point:
        point = self._point(problem, x, min(order, 1))
        return point if self.stationary else point._replace(f=jnp.abs(lax.stop_gradient(point.f)))

    def condition(self, problem: Problem, x: Array) -> Array:
        return self.slope(problem, x)[0] if self.stationary else self.function(x)[0]

    def gradient_norm(self, problem: Problem, point: Point) -> Array:
        return super().gradient_norm(problem, point) if self.stationary else point.f

    def slope(self, problem: Problem, x: Array) -> tuple[Array, tuple[Array, PyTree]]:
        """The derivative, and the value and auxiliary output."""
        value, aux, slope = _with_slope(self.jac, self.function, problem, x)
        return slope, (value, aux)

    def _point(self, problem: Problem, x: Array, order: int) -> Point:
        slope = curvature = None
        if order == 0:
            value, aux = self.function(x)
        elif order == 1:
            slope, (value, aux) = self.slope(problem, x)
        else:
            slope, (value, aux), curvature = _with_slope(
                self.hess, lambda x: self.slope(problem, x), problem, x
            )
        return Point(x, value, value, slope, aux, curvature)


def _with_slope(
    source: Source, function: WithAux, problem: Problem, x: Array
) -> tuple[Array, Any, Array]:
    """The value, the auxiliary output and the derivative, in the way that `source` names."""
    if source.supplied is not None:
        return *function(x), source.supplied(x)
    if source.modes.forward:
        value, slope, aux = jax.jvp(function, (x,), (jnp.ones_like(x),), has_aux=True)
        return value, aux, slope
    if source.modes.reverse:
        value, pull, aux = jax.vjp(function, x, has_aux=True)
        return value, aux, pull(jnp.ones_like(value))[0]
    step = lax.stop_gradient(increments(problem, x, problem.eps ** (1 / 3)))
    if problem.box is not None:
        # Near a bound the step shrinks to stay central, by at most eps^(1/6); then it is clipped.
        room = lax.stop_gradient(jnp.minimum(x - problem.box.lower, problem.box.upper - x))
        step = jnp.clip(room, problem.eps ** (1 / 6) * step, step)
    sides = problem.project(jnp.stack([x - step, x + step]))
    below, above = lax.map(lambda x: function(x)[0], sides)
    return *function(x), ratio(above - below, sides[1] - sides[0])


def trace_value(
    fun: Callable[..., Any], args: tuple[Any, ...], x: Array, has_aux: bool
) -> tuple[Traced, float]:
    """`fun(x, *args)` as a value and an auxiliary output, and the rounding unit of the two."""
    precisions = [float(jnp.finfo(x.dtype).eps)]

    def real_valued(x: Array) -> tuple[Array, PyTree]:
        value, aux = split_aux(call("fun", fun, x, args), has_aux)
        if not isinstance(value, jax.Array) or jnp.iscomplexobj(value):
            raise TypeError(
                "fun must return one real number for each x. If it returns (value, aux), pass "
                "has_aux=True; for several or complex equations use jo.root."
            )
        if jnp.issubdtype(value.dtype, jnp.floating):
            refuse_half_precision(value.dtype, "The value of fun")
            precisions.append(float(jnp.finfo(value.dtype).eps))
        return (value.reshape(x.shape) if value.size == x.size == 1 else value).astype(x.dtype), aux

    return trace(real_valued, x), max(precisions)


def trace_derivative(name: str, given: Derivative, args: tuple[Any, ...], x: Array) -> Any:
    """The argument `jac` or `hess`: traced if it is a function, and else as it is."""
    if not callable(given):
        return given

    def shaped(x: Array) -> Array:
        slope = jnp.asarray(call(name, given, x, args)).astype(x.dtype)
        try:
            return jnp.broadcast_to(slope.reshape(()) if slope.size == 1 else slope, x.shape)
        except ValueError:
            raise ValueError(
                f"{name} must return one number for each x, of shape {x.shape}, not {slope.shape}."
            ) from None

    return trace(shaped, x)


def univariate(functions: list[Any], problem: Problem, order: int, stationary: bool) -> Univariate:
    """From the traced function, and its `jac` and `hess` as `trace_derivative` gives them."""
    (function, jac, hess), x0 = functions, problem.x0

    def source(name: str, given: Any, of: WithAux, primitives: frozenset[str]) -> Source:
        return choose_source(name, given, lambda x: of(x)[0], x0, primitives, lambda _: given)

    first = source("jac", jac, function, function.primitives)
    formulation = Univariate(function, first, Source(), problem.eps, stationary=stationary)
    if order < 2:
        return formulation
    if hess is None and first.by_differences:
        hess = "finite-difference"
    second = source("hess", hess, lambda x: formulation.slope(problem, x), formulation.primitives())
    return formulation.replace(hess=second)
