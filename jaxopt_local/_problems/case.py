"""One problem of a collection."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._jax.struct import PyTree


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A function to minimise, with its start.

    Attributes:
        name: Its label in a comparison.
        fun: The objective, called as `fun(x)`.
        x0: The start.
        minimum: The least value, or None if it is not known.
        bounds: Its box, in any form that `minimize` takes, or None.
        residuals: If `fun` is Σ rᵢ², without a half, the function that returns r.
    """

    name: str
    fun: Callable[[Any], Array]
    x0: PyTree
    minimum: float | None = None
    bounds: Any = None
    residuals: Callable[[Any], Array] | None = None

    @staticmethod
    def of_residuals(
        name: str, residuals: Callable[..., Array], x0: PyTree, minimum: float | None = None
    ) -> "Case":
        """The problem of making the sum of their squares small."""
        return Case(name, partial(_sum_of_squares, residuals), x0, minimum, None, residuals)

    def __repr__(self) -> str:
        return f"<Case {self.name}>"


def _sum_of_squares(residuals: Callable[..., Array], *arguments: Any) -> Array:
    return jnp.sum(residuals(*arguments) ** 2)
