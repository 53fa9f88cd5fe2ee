"""What a one-variable method knows of its problem.

Here x has shape (). In a `Point`, `grad` and `linear` are the first and second derivatives of
`value`; for a root, `f` is the magnitude of `value`.
"""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from ..._protocol.method import Method
from ..._protocol.problem import Problem

# As a share of the start's size.
_FIRST_STRIDE = 0.1


class ScalarProblem(Problem):
    """A problem in one variable. A bracket is its box.

    Attributes:
        x1: A second point, or None.
        bracketed: Whether the box is a bracket, so that none need be searched for.
        guessed: Whether `x0` is the user's, and not just the middle of the bracket.
    """

    x1: Array | None = None
    bracketed: bool = False
    guessed: bool = True

    @property
    def n(self) -> int:
        return 1

    @property
    def tiny(self) -> float:
        return float(jnp.finfo(self.dtype).tiny)

    def constant(self, value: Any) -> Array:
        return jnp.full((), value, self.dtype)

    def ends(self) -> tuple[Array, Array]:
        """The ends of the box, with the largest floats standing for infinity."""
        far = self.constant(jnp.finfo(self.dtype).max)
        if self.box is None:
            return -far, far
        return jnp.maximum(self.box.lower, -far), jnp.minimum(self.box.upper, far)

    def is_end(self, x: Array) -> Array:
        lower, upper = self.ends()
        return (x == lower) | (x == upper)

    def typical(self) -> Array:
        if not self.bracketed:
            return super().typical()
        lower, upper = self.ends()
        return jnp.clip(jnp.maximum(-lower, upper), self.tiny, 1)

    def spacing(self, x: Array) -> Array:
        """The least change in `x` that is sure to survive rounding."""
        return 2 * self.eps * jnp.abs(x) + self.tiny

    def first_stride(self) -> Array:
        """A first move from `x0`, for want of a slope. It points into the box."""
        lower, upper = self.ends()
        stride = _FIRST_STRIDE * jnp.maximum(jnp.abs(self.x0), self.typical())
        if self.x1 is not None:
            stride = jnp.where(self.x1 == self.x0, stride, self.x1 - self.x0)
        blocked = jnp.where(stride > 0, self.x0 >= upper, self.x0 <= lower)
        return jnp.where(blocked, -stride, stride)


class ScalarMethod(Method):
    """The base of one-variable methods."""

    # True for a global method, which cannot start from a point.
    needs_bracket: ClassVar[bool] = False

    def default_max_steps(self, n: int) -> int:
        # Enough for golden section to cross the whole floating range.
        return 4000

    def planned(self, max_evals: Any, ftol: Any) -> Self:
        """This method, for a solve with that budget and tolerance; either may be None."""
        return self


def towards(start: Array, end: Array, share: Any) -> Array:
    """The signed distance that is `share` of the way from `start` to `end`, without overflow."""
    return share * end - share * start


def scattered(lower: Array, upper: Array, count: Array) -> Array:
    """Points that fill an interval evenly as `count` grows, to look for finite values."""
    share = (0.6180339887 * count.astype(lower.dtype)) % 1
    return (1 - share) * lower + share * upper
