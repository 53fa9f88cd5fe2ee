"""What the methods for general constraints have in common."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ..._protocol.box import Box
from ..._protocol.method import Method, Point

# Wächter and Biegler's share of a length, or of the box, by which a start is moved off a bound.
_PUSH = 1e-2


class Constrained(Method):
    """A method whose state has the `weights` of its Lagrangian, and that gives its own verdict."""

    solves: ClassVar[tuple[str, ...]] = ("problems with constraints",)
    safeguarded: ClassVar[bool] = True
    _halts: ClassVar[bool] = True

    def _posed(self, formulation: Any, state: Any) -> Any:
        return formulation.replace(weights=state.weights)


class SecondOrder(Constrained):
    """One that keeps the Lagrangian's `hessian`, and a `record` of its runs."""

    order: ClassVar[int] = 2
    dense: ClassVar[bool] = True

    def default_max_steps(self, n: int) -> int:
        return 3000 + 20 * min(n, 1000)

    def _linear_model(self, state: Any, at: Point) -> Array:
        return state.hessian


def pushed_inside(x: Array, box: Box, lengths: Array) -> Array:
    margin = _PUSH * jnp.minimum(lengths, box.upper - box.lower)
    return Box(box.lower + margin, box.upper - margin).project(x)
