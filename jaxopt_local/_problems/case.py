"""One problem of a collection."""

import dataclasses
from collections.abc import Callable
from typing import Any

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
        residuals: If `fun` is a sum of squares, the function that returns their vector.
    """

    name: str
    fun: Callable[[Any], Array]
    x0: PyTree
    minimum: float | None = None
    bounds: Any = None
    residuals: Callable[[Any], Array] | None = None

    def __repr__(self) -> str:
        return f"<Case {self.name}>"
