"""Optax optimisers as methods."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..._jax.struct import PyTree, static
from ..._protocol.method import Method, Point, Step
from ..._protocol.problem import Problem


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
    _is_closure: ClassVar[bool] = True
    _calls_for_gradients: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise TypeError(
                "optimizer must be an Optax optimiser such as optax.adam(1e-2), not "
                f"{self.optimizer!r}."
            )

    @property
    def _looks_ahead(self) -> bool:
        """Whether the optimiser wants slow parameters beside the fast ones, which are x."""
        return getattr(self.optimizer.init, "__qualname__", "").startswith("lookahead.")

    def init(self, problem: Problem) -> Step:
        parameters = problem.layout.unflatten(problem.x0)
        if self._looks_ahead:
            both = optax.LookaheadParams.init_synced(parameters)
            return Step((self.optimizer.init(both), parameters), problem.x0)
        return Step(self.optimizer.init(parameters), problem.x0)

    def step(self, problem: Problem, state: Any, current: Point, point: Point) -> Step:
        layout = problem.layout
        parameters = layout.unflatten(point.x)
        if self._looks_ahead:
            both = optax.LookaheadParams(parameters, state[1])
            updates, changed = self._update(problem, state[0], both, point)
            updates, changed = updates.fast, (changed, optax.apply_updates(state[1], updates.slow))
        else:
            updates, changed = self._update(problem, state, parameters, point)
        changed = jax.tree.map(_with_dtype_of, state, changed)
        calls = optax.tree.get(changed, "num_linesearch_steps", default=0)
        return Step(changed, point.x + layout.flatten(updates), calls=calls)

    def _update(self, problem: Problem, state: Any, parameters: PyTree, point: Point) -> Any:
        layout = problem.layout

        # A line search insists that this takes every keyword that it has no use for itself.
        def value_at(parameters: PyTree, obj_fn: Any = None) -> Array:
            return point.function(problem.project(layout.flatten(parameters)), differentiable=True)

        grad = layout.unflatten(problem.projected_gradient(point.x, point.grad))
        extras = {"value": point.f, "grad": grad, "value_fn": value_at, "obj_fn": value_at}
        # The opaque form of sharpness-aware minimisation takes this and nothing else.
        if "opaque" in getattr(self.optimizer.update, "__name__", ""):
            extras = {"grad_fn": lambda parameters, _: jax.grad(value_at)(parameters)}
        elif "sam." in getattr(self.optimizer.update, "__qualname__", ""):
            extras = {}
        # Optax's own arithmetic mixes integer counts with floats.
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            optimizer = optax.with_extra_args_support(self.optimizer)
            return optimizer.update(grad, state, parameters, **extras)


def _with_dtype_of(old: Array, new: Array) -> Array:
    return new if jnp.result_type(old) == jnp.result_type(new) else new.astype(jnp.result_type(old))
