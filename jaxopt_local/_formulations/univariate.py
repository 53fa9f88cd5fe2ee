"""A function of one variable, or of many independent ones, as an equation or an objective."""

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
    """Derivatives are taken along all elements at once, which is right if they are independent."""

    function: Traced  # Returns the value and the auxiliary output.
    jac: Source
    hess: Source
    eps: float = static()

    diagonal: ClassVar[bool] = True

    def primitives(self) -> frozenset[str]:
        return self.function.primitives | self.jac.primitives | self.hess.primitives

    def cost(self, problem: Problem, order: int) -> Cost:
        first = self.jac.calls(1) if order else 1
        return Cost(first * (self.hess.calls(1) if order == 2 else 1))

    def blank(self, problem: Problem, order: int) -> Point:
        zero, aux = jnp.zeros_like(problem.x0), self.function.zeros()[1]
        return Point(problem.x0, zero + jnp.inf, zero + jnp.nan, zero if order else None, aux)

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


class ScalarEquation(Univariate):
    """A value to bring to zero. `Point.f` is its magnitude, and `Point.grad` its derivative."""

    stationary: ClassVar[bool] = False

    def evaluate(self, problem: Problem, x: Array, order: int) -> Point:
        point = self._point(problem, x, order)
        return point._replace(f=jnp.where(jnp.isnan(point.value), jnp.inf, jnp.abs(point.value)))

    def describe(self, problem: Problem, x: Array, order: int) -> Point:
        point = self._point(problem, x, min(order, 1))
        return point._replace(f=jnp.abs(lax.stop_gradient(point.value)))

    def condition(self, problem: Problem, x: Array) -> Array:
        return self.function(x)[0]

    def gradient_norm(self, problem: Problem, point: Point) -> Array:
        return point.f


class ScalarObjective(Univariate):
    """A value to make small."""

    def evaluate(self, problem: Problem, x: Array, order: int) -> Point:
        point = self._point(problem, x, order)
        if order:
            # An infinite slope still has a sign; a cusp has none, and is checked like a zero.
            steep = float(jnp.finfo(x.dtype).max) / 4
            point = point._replace(grad=jnp.nan_to_num(point.grad, posinf=steep, neginf=-steep))
        return point._replace(f=jnp.where(jnp.isfinite(point.value), point.value, jnp.inf))

    def describe(self, problem: Problem, x: Array, order: int) -> Point:
        return self._point(problem, x, min(order, 1))

    def condition(self, problem: Problem, x: Array) -> Array:
        return self.slope(problem, x)[0]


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


def trace_derivative(
    name: str, given: Callable[..., Any], args: tuple[Any, ...], x: Array
) -> Traced:
    """A derivative that the user has supplied."""

    def shaped(x: Array) -> Array:
        slope = jnp.asarray(call(name, given, x, args)).astype(x.dtype)
        try:
            return jnp.broadcast_to(slope.reshape(()) if slope.size == 1 else slope, x.shape)
        except ValueError:
            raise ValueError(
                f"{name} must return one number for each x, of shape {x.shape}, not {slope.shape}."
            ) from None

    return trace(shaped, x)


def univariate(
    role: type[Univariate],
    function: Traced,
    jac: Traced | Derivative,
    hess: Traced | Derivative,
    problem: Problem,
    order: int,
) -> Univariate:
    """`function` in its role. `jac` and `hess` are traced already, if they are functions."""

    def source(name: str, given: Any, of: Callable[[Array], Array], primitives: Any) -> Source:
        return choose_source(name, given, of, problem.x0, primitives, lambda _: given)

    first = source("jac", jac, lambda x: function(x)[0], function.primitives)
    formulation = role(function, first, Source(), problem.eps)
    if order < 2:
        return formulation
    if hess is None and first.by_differences:
        hess = "finite-difference"
    second = source(
        "hess", hess, lambda x: formulation.slope(problem, x)[0], formulation.primitives()
    )
    return formulation.replace(hess=second)
