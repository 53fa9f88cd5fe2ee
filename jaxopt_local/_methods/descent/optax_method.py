"""Optax optimisers as methods."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..._parts.problem import Problem
from ..._parts.protocol import Method, Point, Step
from ..._parts.struct import PyTree, static


class Optax(Method):
    """Any Optax optimiser, under this library's loop, stopping rules, bounds and derivatives.

    The optimiser sees parameters shaped like `x0`. One with a line search of its own, such as
    `optax.lbfgs`, calls the function itself: those calls are counted, but the last search may
    overrun `max_evals`. Build the optimiser once, since each new one is compiled anew.

    Attributes:
        optimizer: For example `optax.adam(1e-2)`.
    """

    optimizer: optax.GradientTransformation = static()

    _answers_at_rest: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                "optimizer must be an Optax optimiser such as optax.adam(1e-2), not "
                f"{self.optimizer!r}."
            )

    def init(self, problem: Problem) -> Step:
        return Step(self.optimizer.init(problem.layout.unflatten(problem.x0)), problem.x0)

    def step(self, problem: Problem, state: Any, current: Point, point: Point) -> Step:
        layout = problem.layout

        def value_at(parameters: PyTree) -> Array:
            return point.function(problem.project(layout.flatten(parameters)))

        grad = layout.unflatten(problem.projected_gradient(point.x, point.grad))
        # Optax's own arithmetic mixes integer counts with floats.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            updates, changed = optax.with_extra_args_support(self.optimizer).update(
                grad, state, layout.unflatten(point.x), value=point.f, grad=grad, value_fn=value_at
            )
        changed = jax.tree.map(_with_dtype_of, state, changed)
        calls = optax.tree.get(changed, "num_linesearch_steps", default=0)
        return Step(changed, point.x + layout.flatten(updates), calls=calls)


def _with_dtype_of(old: Array, new: Array) -> Array:
    return new if jnp.result_type(old) == jnp.result_type(new) else new.astype(jnp.result_type(old))
