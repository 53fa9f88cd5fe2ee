"""Test functions, with their usual boxes and known minima, and collections of problems.

Each function is called like any objective, `jo.problems.branin(x)`, and knows its box:

>>> problem = jo.problems.branin
>>> result = jo.multistart(problem, 32, bounds=problem.bounds(), key=jax.random.key(0))
>>> bool(abs(result.fun - problem.minimum) < 1e-4)
True
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from ._inputs.bounds import Bounds
from ._linalg.vectors import safe_sqrt
from ._problems import mgh
from ._problems.case import Case

__all__ = [
    "ALL", "Case", "Landscape", "ackley", "beale", "booth", "branin", "collection",
    "goldstein_price", "griewank", "hartmann3", "hartmann6", "himmelblau", "levy", "rastrigin",
    "rosenbrock", "schwefel", "shekel", "six_hump_camel", "sphere",
]  # fmt: skip

_Entries = float | tuple[float, ...]
_landscapes: dict[str, "Landscape"] = {}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Landscape:
    """A test function of a vector.

    Attributes:
        name: Its key in `ALL`.
        minimum: Its global minimum.
        dimension: Its number of variables, or None if any number will do.
    """

    name: str
    minimum: float
    dimension: int | None
    _formula: Callable[[Array], Array]
    _lower: _Entries
    _upper: _Entries
    _minimizer: _Entries

    def __call__(self, x: Any) -> Array:
        x = jnp.asarray(x)
        chex.assert_shape(
            x, (self.dimension,), custom_message=f"for {self.name}", exception_type=ValueError
        )
        return self._formula(x)

    def __repr__(self) -> str:
        return f"jaxopt_local.problems.{self._formula.__name__}"

    def __reduce__(self) -> str:
        return self._formula.__name__

    def bounds(self, n: int | None = None) -> Bounds:
        """The usual box, in `n` variables (two by default) where the number is free."""
        return Bounds(self._vector(self._lower, n), self._vector(self._upper, n))

    def minimizer(self, n: int | None = None) -> np.ndarray:
        """A point where the global minimum is reached."""
        return self._vector(self._minimizer, n)

    def case(self, n: int | None = None) -> Case:
        """The problem in its box, from a fixed start that is far from any symmetry of it."""
        box = self.bounds(n)
        shares = np.arange(1, box.lower.size + 1) * (1 + 5**0.5) / 2 % 1
        name = self.name if self.dimension else f"{self.name}-{shares.size}"
        return Case(name, self, box.lower + shares * (box.upper - box.lower), self.minimum, box)

    def _vector(self, entries: _Entries, n: int | None) -> np.ndarray:
        if n is not None and self.dimension not in (None, n):
            raise ValueError(f"{self.name} has {self.dimension} variables, not {n}.")
        return np.full(self.dimension or n or 2, entries, float)


def _landscape(
    lower: _Entries, upper: _Entries, minimizer: _Entries, minimum: float = 0.0
) -> Callable[[Callable[[Array], Array]], Landscape]:
    def register(formula: Callable[[Array], Array]) -> Landscape:
        name = formula.__name__.replace("_", "-")
        dimension = len(minimizer) if isinstance(minimizer, tuple) else None
        _landscapes[name] = Landscape(name, minimum, dimension, formula, lower, upper, minimizer)
        object.__setattr__(_landscapes[name], "__doc__", formula.__doc__)
        return _landscapes[name]

    return register


ALL: Mapping[str, Landscape] = MappingProxyType(_landscapes)
"""Every test function, by name."""


@_landscape(-5.12, 5.12, 0)
def sphere(x: Array) -> Array:
    """The sum of squares."""
    return jnp.sum(x**2)


@_landscape(-2.048, 2.048, 1)
def rosenbrock(x: Array) -> Array:
    """A narrow, curved valley."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@_landscape(-5.12, 5.12, 0)
def rastrigin(x: Array) -> Array:
    """A bowl with a local minimum near every point of the integer grid."""
    return jnp.sum(x**2 + 20 * jnp.sin(math.pi * x) ** 2)


@_landscape(-32.768, 32.768, 0)
def ackley(x: Array) -> Array:
    """A rippled plain around a sharp funnel."""
    ripples = jnp.mean(jnp.cos(2 * math.pi * x))
    return -20 * jnp.expm1(-0.2 * safe_sqrt(jnp.mean(x**2))) - math.e * jnp.expm1(ripples - 1)


@_landscape(-600, 600, 0)
def griewank(x: Array) -> Array:
    """A wide bowl covered in small ripples."""
    index = jnp.arange(1, x.size + 1, dtype=x.dtype)
    return jnp.sum(x**2) / 4000 + 1 - jnp.prod(jnp.cos(x / jnp.sqrt(index)))


@_landscape(-10, 10, 1)
def levy(x: Array) -> Array:
    """Ridges that grow with the distance from the minimum."""
    w = (x - 1) / 4
    inner = jnp.sum(w[:-1] ** 2 * (1 + 10 * jnp.sin(math.pi * w[:-1] + 1) ** 2))
    return (
        jnp.sin(math.pi * w[0]) ** 2 + inner + w[-1] ** 2 * (1 + jnp.sin(2 * math.pi * w[-1]) ** 2)
    )


@_landscape(-500, 500, 420.96874636)
def schwefel(x: Array) -> Array:
    """Deep wells, of which the best two are far apart."""
    return jnp.sum(418.9828872724337 - x * jnp.sin(safe_sqrt(jnp.abs(x))))


@_landscape(-5, 5, (3, 2))
def himmelblau(x: Array) -> Array:
    """Four equal minima."""
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


@_landscape(-4.5, 4.5, (3, 0.5))
def beale(x: Array) -> Array:
    """Flat valleys between steep corners."""
    a, b = x
    return (1.5 - a + a * b) ** 2 + (2.25 - a + a * b**2) ** 2 + (2.625 - a + a * b**3) ** 2


@_landscape(-10, 10, (1, 3))
def booth(x: Array) -> Array:
    """A tilted quadratic."""
    return (x[0] + 2 * x[1] - 7) ** 2 + (2 * x[0] + x[1] - 5) ** 2


@_landscape((-5, 0), (10, 15), (math.pi, 2.275), 5 / (4 * math.pi))
def branin(x: Array) -> Array:
    """Three equal minima along a curved valley."""
    valley = x[1] - 5.1 / (4 * math.pi**2) * x[0] ** 2 + 5 / math.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * jnp.cos(x[0]) + 10


@_landscape(-2, 2, (0, -1), 3.0)
def goldstein_price(x: Array) -> Array:
    """Four minima, with values that range over six orders of magnitude."""
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return first * (30 + (2 * a - 3 * b) ** 2 * second)


@_landscape((-3, -2), (3, 2), (0.0898420131, -0.7126564030), -1.0316284534898774)
def six_hump_camel(x: Array) -> Array:
    """Six minima, two of them global."""
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


def _hartmann(x: Array, widths: list[list[float]], centres: list[list[int]]) -> Array:
    offsets = x[None, :] - jnp.asarray(np.array(centres) / 1e4, x.dtype)
    wells = jnp.exp(-jnp.sum(jnp.asarray(widths, x.dtype) * offsets**2, axis=1))
    return -jnp.sum(jnp.asarray([1.0, 1.2, 3.0, 3.2], x.dtype) * wells)


@_landscape(0, 1, (0.114589, 0.555649, 0.852547), -3.862779787332663)
def hartmann3(x: Array) -> Array:
    """Four Gaussian wells in three variables."""
    return _hartmann(
        x,
        [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
    )


@_landscape(0, 1, (0.201690, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301), -3.322368011415515)
def hartmann6(x: Array) -> Array:
    """Four Gaussian wells in six variables."""
    widths: list[list[float]] = [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
    centres = [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
    return _hartmann(x, widths, centres)


@_landscape(0, 10, (4.000747, 4.000593, 3.999663, 3.999510), -10.536409816692046)
def shekel(x: Array) -> Array:
    """Ten narrow wells in four variables."""
    centres = [
        [4, 4, 4, 4], [1, 1, 1, 1], [8, 8, 8, 8], [6, 6, 6, 6], [3, 7, 3, 7],
        [2, 9, 2, 9], [5, 5, 3, 3], [8, 1, 8, 1], [6, 2, 6, 2], [7, 3.6, 7, 3.6],
    ]  # fmt: skip
    widths = jnp.asarray([0.1, 0.2, 0.2, 0.4, 0.4, 0.6, 0.3, 0.7, 0.5, 0.5], x.dtype)
    distances = jnp.sum((x[None, :] - jnp.asarray(centres, x.dtype)) ** 2, axis=1)
    return -jnp.sum(1 / (distances + widths))


def collection(name: str) -> list[Case]:
    """A set of problems for `jo.compare`, each with a start and its known minimum.

    Args:
        name: "mgh" is the 35 sums of squares of Moré, Garbow and Hillstrom, in 2 to 11 variables.
            "multimodal" is 12 functions with several minima in a box, in 2 to 8 variables.

    Example:
        >>> case = jo.problems.collection("mgh")[0]
        >>> print(case.name, case.x0, jo.minimize(case.fun, case.x0).fun < case.minimum + 1e-6)
        rosenbrock [-1.2  1. ] True
    """
    if name == "mgh":
        return list(mgh.CASES)
    if name != "multimodal":
        raise ValueError(f"The collections are 'mgh' and 'multimodal', not {name!r}.")
    fixed = himmelblau, branin, goldstein_price, six_hump_camel, hartmann3, hartmann6, shekel
    free = {rastrigin: 8, ackley: 8, levy: 8, griewank: 4, schwefel: 6}
    return [*(own.case() for own in fixed), *(own.case(n) for own, n in free.items())]
