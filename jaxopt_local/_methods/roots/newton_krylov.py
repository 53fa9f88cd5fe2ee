"""The Jacobian-free Newton-Krylov method."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ..._convergence.linear_model import LinearModel
from ..._jax.struct import require
from ..._linalg.iterative.residual_minimisers import solve_matrix_free
from ..._linalg.sparse.sparse import approximate_inverse
from ..._linalg.vectors import norm, ratio
from ..._protocol.equation_scales import (
    KRYLOV_SPREAD,
    ROW_PROBES,
    Responses,
    magnitudes,
    own_units,
    responses,
    row_weights,
)
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from .linearised import LinearisedRootFinder, Model


class _Memory(NamedTuple):
    remaining: Array  # The share of the residual that the linear solve left.
    left: Array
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
        return _Memory(jnp.zeros((), problem.dtype), zeros, Responses(zeros, zeros, zeros))

    def _linear_model(self, state: Any, at: Point) -> LinearModel:
        model, (_, left, seen) = state.model, state.model.memory
        return LinearModel.of_products(model.newton, left, model.weights, model.units, seen)

    def linearise(
        self, problem: Problem, old: Model, before: Point, point: Point, anew: Array
    ) -> tuple[Model, Any]:
        size, value = magnitudes(problem, point.x), point.value
        seen = responses(point.linear.matvec, point.x, size)
        rows = seen.rows
        weights = row_weights(
            jnp.where(rows > 0, rows, jnp.abs(value)), KRYLOV_SPREAD, old.weights, anew
        )
        units = own_units(problem, size)

        inverse, spent = None, ROW_PROBES
        if problem.pattern is not None and self.preconditioner is None:
            inverse, products = approximate_inverse(
                problem.pattern, lambda v: weights * point.linear.matvec(units * v), point.x
            )
            spent += products

        def step_for(v: Array) -> Array:
            if inverse is not None:
                return units * inverse(v)
            if self.preconditioner is None:
                return units * v
            return problem.layout.flatten(
                self.preconditioner(problem.layout.unflatten(v / weights))
            )

        fall = jnp.where(anew, 1, ratio(point.f, before.f))
        rtol = jnp.clip(fall**2, problem.eps**0.5, self.forcing)
        solution = solve_matrix_free(
            lambda v: weights * point.linear.matvec(step_for(v)),
            -weights * value,
            rtol,
            self.max_products(problem.n) - spent,
            restart=self.restart,
        )
        newton = step_for(solution.x)
        usable = jnp.all(jnp.isfinite(newton) & jnp.isfinite(rows))

        # Single rows of the probes are chancy, so they get more slack than the norm does.
        noise = rows * (64 * problem.eps + problem.eps**0.75)
        bearable = usable & jnp.all(jnp.abs(value) <= noise)
        excess = ratio(norm(weights * value), problem.eps * norm(weights * seen.terms), jnp.inf)
        left = solution.residual / weights
        remaining = ratio(norm(solution.residual), norm(weights * value))
        solved = jnp.all(jnp.abs(left) <= jnp.abs(value) / 4 + noise)
        model = Model(
            newton=jnp.where(usable, newton, 0),
            solves=usable & solved & (remaining <= jnp.maximum(2 * rtol, 1 / 16)),
            units=1 / units,
            weights=weights,
            at_rounding=bearable & (excess <= 1),
            usable=usable,
            exact=jnp.asarray(True),
            memory=_Memory(remaining, jnp.where(usable, -left, value), seen),
        )
        return model, solution.products + spent

    def move(self, model: Model, radius: Array) -> Array:
        return jnp.minimum(ratio(radius, norm(model.units * model.newton)), 1) * model.newton

    def promise(self, model: Model, current: Point, move: Array) -> Array:
        share = ratio(norm(model.units * move), norm(model.units * model.newton))
        return share * (1 - model.memory.remaining)
