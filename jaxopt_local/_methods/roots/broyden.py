"""Broyden's method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.dense.qr import rank_cutoff
from ..._linalg.vectors import dot, matvec, norm, outer, ratio
from ..._protocol.method import Point, Step
from ..._protocol.problem import Problem
from ..._protocol.status import Status, first_of
from .dense import DenseRootFinder, Memory, balanced, scaled_model, with_steps
from .linearised import Model, State


class Broyden(DenseRootFinder):
    """Broyden's method: after each step J becomes J + (y − Js)sᵀ/sᵀs, with y the change in F.

    J and its inverse are updated in O(n²), and steps are kept in a dogleg trust region. The true
    Jacobian is formed at the start, after two poor steps in a row, and to confirm the end; the
    result counts these as `jacobians`.

    Attributes:
        scaled: Measure s in units that balance the Jacobian's columns, and keep to the trust
            region. False is the textbook iteration, with the plain norm and full steps.

    Reference: Nocedal and Wright, Numerical Optimization, section 11.1.
    """

    scaled: bool = True

    @property
    def safeguarded(self) -> bool:  # type: ignore[override]
        return self.scaled

    def remember(self, problem: Problem, m: int) -> Memory:
        memory = super().remember(problem, m)
        return memory._replace(inverse=memory.jacobian.T, exact=jnp.asarray(False))

    def move(self, model: Model, radius: Array) -> Array:
        return super().move(model, radius) if self.scaled else model.newton

    def init(self, problem: Problem) -> Step:
        first = super().init(problem)
        return first._replace(state=first.state._replace(own=(jnp.int32(0), jnp.asarray(True))))

    def step(self, problem: Problem, state: State, current: Point, point: Point) -> Step:
        """An estimate of the Jacobian is replaced by the true one before the method gives up."""
        # The poor steps in a row, and whether `point` is the iterate again, for its true Jacobian.
        misses, renewing = state.own
        anew = renewing | jnp.isinf(current.f)
        before = current._replace(f=jnp.where(anew, jnp.inf, current.f))
        step = super().step(problem, state, before, point)
        exact = step.state.model.memory.exact
        misses = jnp.where(~anew & (step.state.radius < state.radius), misses + 1, 0)
        renew = ~exact & (step.halted | (misses >= 2))
        return step._replace(
            state=step.state._replace(own=(misses, renew)),
            trial=jnp.where(renew, jnp.where(step.accepted, point.x, current.x), step.trial),
            status=first_of((renew & ~anew, Status.RUNNING), otherwise=step.status),
            halted=step.halted & exact,
        )

    def linearise(
        self, problem: Problem, old: Model, before: Point, point: Point, anew: Array
    ) -> tuple[Model, Array, Any]:
        def formed() -> tuple[Model, Array]:
            model, usable = scaled_model(problem, old, point, anew, self.spread)
            cutoff = rank_cutoff(problem.eps, problem.n)
            inverse = jnp.linalg.pinv(balanced(problem, model, point)[0], rtol=cutoff)
            return model._replace(memory=model.memory._replace(inverse=inverse)), usable

        updated = self._updated(old, before, point), jnp.asarray(True)
        model, usable = control.rarely(anew, formed, updated)
        model = model._replace(memory=model.memory._replace(exact=anew))
        model = with_steps(problem, model, point, lambda _, b: matvec(model.memory.inverse, b))
        return model, usable, jnp.where(anew, problem.n, 0)

    def _updated(self, old: Model, before: Point, point: Point) -> Model:
        memory, s, y = old.memory, point.x - before.x, point.value - before.value
        units = old.units if self.scaled else jnp.ones_like(s)
        length = norm(units * s)
        # The row that gives 1 on s and 0 on what is orthogonal to it.
        probe = ratio(units * s, length) * ratio(units, length)
        jacobian = memory.jacobian + outer(y - matvec(memory.jacobian, s), probe)
        # Sherman and Morrison's formula, for the inverse of the balanced matrix.
        image, probe = matvec(memory.inverse, old.weights * y), probe / old.units
        row = ratio(matvec(memory.inverse.T, probe), dot(probe, image))
        inverse = memory.inverse + outer(old.units * s - image, row)
        memory = memory._replace(jacobian=jacobian, inverse=inverse)
        return old._replace(at_rounding=jnp.asarray(False), memory=memory)
