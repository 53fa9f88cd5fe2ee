"""The Jacobian-free Newton-Krylov method."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._jax.struct import require
from ..._linalg.iterative.residual_minimisers import solve_matrix_free
from ..._linalg.sparse.sparse import approximate_inverse
from ..._linalg.vectors import Operator, norm, ratio
from ..._protocol import equation_scales as scales
from ..._protocol.linear_model import ROW_PROBES, LinearModel, Responses, from_responses, responses
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from .linearised import LinearisedRootFinder, Model, State


class _Memory(NamedTuple):
    remaining: Array  # The share of the residual that the linear solve left.
    seen: Responses


class NewtonKrylov(LinearisedRootFinder):
    """Inexact Newton: solve Jp = −F roughly from products Jv, and halve p until ‖F‖ falls.

    The solver is MINRES if J proves symmetric, and else GMRES with restarts that recycle their
    last corrections. No matrix is formed, here or in derivatives: memory is O(`restart`·n).

    Attributes:
        forcing: The largest share of ‖F‖ that a linear solve may leave. It is tightened as
            ‖F‖ falls, which keeps the convergence superlinear.
        restart: The products in one cycle of GMRES.
        max_inner: The most products for one step. None is 4n + 1,000.
        preconditioner: A linear function that roughly inverts J, on values shaped like `x0`.

    Reference: Nocedal and Wright, Numerical Optimization, section 11.1.
    """

    forcing: ArrayLike = 1e-2
    restart: int = 30
    max_inner: int | None = None
    preconditioner: Callable[[Any], Any] | None = None

    keeps_radius: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require(self, "forcing", lambda share: (share > 0) & (share < 1), "between 0 and 1")
        require(self, "restart", lambda count: count >= 1, "one or more")
        require(self, "max_inner", lambda count: count >= 4, "four or more")

    def default_max_steps(self, n: int) -> int:
        return 500

    def max_products(self, n: int) -> int:
        return (4 * n + 1000 if self.max_inner is None else self.max_inner) + ROW_PROBES

    def remember(self, problem: Problem, m: int) -> _Memory:
        if m != problem.n:
            raise ValueError(
                f"newton-krylov needs as many equations as variables, not {m} for {problem.n}. "
                "Use method='hybrid', or jo.least_squares."
            )
        zeros = jnp.zeros_like(problem.x0)
        return _Memory(jnp.zeros((), problem.dtype), Responses(zeros, zeros, zeros, zeros))

    def _linear_model(self, state: State, at: Point) -> Callable[[Problem], LinearModel]:
        model, seen = state.model, state.model.memory.seen
        return lambda problem: from_responses(problem, at, model.newton, model.weights, seen)

    def linearise(
        self, problem: Problem, old: Model, before: Point, point: Point, anew: Array
    ) -> tuple[Model, Array, Any]:
        size, value = scales.magnitudes(problem, point.x), point.value
        seen, units = responses(point.linear.matvec, point.x, size), scales.own_units(problem, size)
        weights = scales.row_weights(seen.rows, value, scales.KRYLOV_SPREAD)
        weights = scales.steadied(weights, old.weights, anew)
        step_for, spent = self._preconditioned(problem, point, weights, units)
        fall = jnp.where(anew, 1, ratio(point.f, before.f))
        rtol = jnp.clip(fall**2, problem.eps**0.5, self.forcing)
        solution = solve_matrix_free(
            lambda v: weights * point.linear.matvec(step_for(v)),
            -weights * value,
            rtol,
            self.max_products(problem.n) - ROW_PROBES - spent,
            restart=self.restart,
        )
        newton = step_for(solution.x)
        usable = jnp.all(jnp.isfinite(newton) & jnp.isfinite(seen.rows))
        newton, predicted = jnp.where(usable, newton, 0), -solution.residual / weights

        # Random products estimate single rows poorly, so they get more slack than the norm does.
        noise, merit = seen.rows * (64 * problem.eps + problem.eps**0.75), norm(weights * value)
        within_noise = usable & jnp.all(jnp.abs(value) <= noise)
        remaining = ratio(norm(solution.residual), merit)
        solved = jnp.all(jnp.abs(predicted) <= jnp.abs(value) / 4 + noise)
        model = Model(
            newton=newton,
            solves=usable & solved & (remaining <= jnp.maximum(2 * rtol, 1 / 16)),
            units=1 / units,
            weights=weights,
            length=norm(newton / units),
            merit=merit,
            at_rounding=within_noise & (merit <= problem.eps * norm(weights * seen.terms)),
            memory=_Memory(remaining, seen._replace(predicted=jnp.where(usable, predicted, value))),
        )
        return model, usable, ROW_PROBES + spent + solution.products

    def _preconditioned(
        self, problem: Problem, point: Point, weights: Array, units: Array
    ) -> tuple[Operator, int]:
        """The step that a vector of the Krylov space stands for, and the products this took."""
        given, layout = self.preconditioner, problem.layout
        if given is not None:
            return lambda v: layout.flatten(given(layout.unflatten(v / weights))), 0
        if problem.pattern is None:
            return lambda v: units * v, 0
        inverse, products = approximate_inverse(
            problem.pattern, lambda v: weights * point.linear.matvec(units * v), point.x
        )
        return lambda v: units * inverse(v), products

    def predicted_gain(self, model: Model, current: Point, move: Array) -> Array:
        return norm(model.units * move) / model.length * (1 - model.memory.remaining)
