"""Broyden's method."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._jax import control
from ..._linalg.dense.qr import rank_cutoff
from ..._linalg.vectors import dot, matvec, norm, outer, ratio
from ..._protocol.method import Point
from ..._protocol.problem import Problem
from .dense import DenseRootFinder, Memory, balanced, scaled_model, with_steps
from .linearised import Model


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
    def damped(self) -> bool:
        return self.scaled

    def remember(self, problem: Problem, m: int) -> Memory:
        memory = super().remember(problem, m)
        return memory._replace(inverse=memory.jacobian.T)

    def move(self, model: Model, radius: Array) -> Array:
        return super().move(model, radius) if self.scaled else model.newton

    def linearise(
        self, problem: Problem, old: Model, before: Point, point: Point, anew: Array
    ) -> tuple[Model, Any]:
        def formed() -> Model:
            model = scaled_model(problem, old, point, anew, self.spread)
            matrix, _ = balanced(problem, model, point)
            # A singular value decomposition has no derivative where values coincide.
            cutoff = rank_cutoff(problem.eps, problem.n)
            inverse = jnp.linalg.pinv(lax.stop_gradient(matrix), rtol=cutoff)
            return model._replace(memory=model.memory._replace(inverse=inverse))

        model = control.rarely(anew, formed, self._updated(old, before, point))
        newton = -matvec(model.memory.inverse, model.weights * point.value)
        return with_steps(problem, model, point, newton), jnp.where(anew, problem.n, 0)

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
        no = jnp.asarray(False)
        memory = memory._replace(jacobian=jacobian, inverse=inverse)
        return old._replace(at_rounding=no, exact=no, memory=memory)
