"""Test equations: those of Alefeld, Potra and Shi (1995), and of Moré, Garbow and Hillstrom."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_local as jo


class Family(NamedTuple):
    """f(x, n, a) for each row (n, a, lower, upper) of `cases`."""

    function: Callable[[Array, Array, Array], Array]
    cases: np.ndarray


def _family(
    function: Callable[..., Array], ns: object, lower: object, upper: object, a: object = 0
) -> Family:
    return Family(
        function,
        np.stack(np.broadcast_arrays(*map(np.atleast_1d, (ns, a, lower, upper))), 1).astype(float),
    )


def _poles(x: Array, n: Array, a: Array) -> Array:
    i = np.arange(1.0, 21)
    return -2 * jnp.sum((2 * i - 5) ** 2 / (x - i**2) ** 3)


def _flat(x: Array, n: Array, a: Array) -> Array:
    return jnp.where(x == 0, 0, x * jnp.exp(-1 / jnp.where(x == 0, 1, x) ** 2))


def _ramp(x: Array, n: Array, a: Array) -> Array:
    return jnp.exp(jnp.clip(500 * (n + 1) * x, 0, 1)) - 1.859


_TEN = np.arange(1, 11)
APS = [
    _family(lambda x, n, a: jnp.sin(x) - x / 2, 0, np.pi / 2, np.pi),
    _family(_poles, _TEN, _TEN**2 + 1e-9, (_TEN + 1) ** 2 - 1e-9),
    _family(lambda x, n, a: a * x * jnp.exp(n * x), [-1, -2, -3], -9, 31, [-40, -100, -200]),
    _family(
        lambda x, n, a: x**n - a,
        [4, 6, 8, 10, 12] * 2 + [8, 10, 12, 14],
        [0] * 10 + [-0.95] * 4,
        [5] * 10 + [4.05] * 4,
        [0.2] * 5 + [1] * 9,
    ),
    _family(lambda x, n, a: jnp.sin(x) - 0.5, 0, 0, 1.5),
    _family(
        lambda x, n, a: 2 * x * jnp.exp(-n) - 2 * jnp.exp(-n * x) + 1,
        [1, 2, 3, 4, 5, 20, 40, 60, 80, 100], 0, 1,
    ),
    _family(lambda x, n, a: (1 + (1 - n) ** 2) * x - (1 - n * x) ** 2, [5, 10, 20], 0, 1),
    _family(lambda x, n, a: x**2 - (1 - x) ** n, [2, 5, 10, 15, 20], 0, 1),
    _family(
        lambda x, n, a: (1 + (1 - n) ** 4) * x - (1 - n * x) ** 4, [1, 2, 4, 5, 8, 15, 20], 0, 1
    ),
    _family(lambda x, n, a: jnp.exp(-n * x) * (x - 1) + x**n, [1, 5, 10, 15, 20], 0, 1),
    _family(lambda x, n, a: (n * x - 1) / ((n - 1) * x), [2, 5, 15, 20], 0.01, 1),
    _family(lambda x, n, a: x ** (1 / n) - n ** (1 / n), [2, 3, 4, 5, 6, *range(7, 34, 2)], 1, 100),
    _family(_flat, 0, -1, 4),
    _family(
        lambda x, n, a: n / 20 * jnp.where(x > 0, x / 1.5 + jnp.sin(x) - 1, -1),
        np.arange(1, 41), -1000, np.pi / 2,
    ),
    _family(_ramp, [*range(20, 41), *range(100, 1001, 100)], -1000, 1e-4),
]  # fmt: skip


class System(NamedTuple):
    name: str
    residuals: Callable[[Array], Array]
    x0: np.ndarray

    def starts(self) -> list[np.ndarray]:
        """The standard start, and 10 and 100 times it."""
        return [self.x0 * k if self.x0.any() or k == 1 else self.x0 + k for k in (1, 10, 100)]


def _stationary(residuals: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The paper makes square systems of two sums of squares by taking their gradients."""
    return jax.grad(lambda x: jnp.sum(residuals(x) ** 2) / 2)


def _variably_dimensioned(x: Array) -> Array:
    index = np.arange(1.0, len(x) + 1)
    total = jnp.sum(index * (x - 1))
    return x - 1 + index * total * (1 + 2 * total**2)


def systems() -> Iterator[System]:
    """The square systems, at the sizes that MINPACK tests, and Freudenstein and Roth's."""

    def grid(n: int) -> np.ndarray:
        return np.arange(1, n + 1) / (n + 1)

    standard = {case.name.replace("-", "_"): case for case in jo.problems.collection("mgh")}
    mgh = {name: case.residuals for name, case in standard.items()}
    for name in (
        "rosenbrock",
        "freudenstein_roth",
        "powell_singular",
        "powell_badly_scaled",
        "helical_valley",
    ):
        yield System(name, standard[name].residuals, standard[name].x0)
    yield System("wood", _stationary(mgh["wood"]), standard["wood"].x0)
    for n in (6, 9):
        yield System(f"watson {n}", _stationary(mgh["watson"]), np.zeros(n))
    for n in (5, 6, 7, 9):
        yield System(f"chebyquad {n}", mgh["chebyquad"], grid(n))
    for n in (10, 30, 40):
        yield System(f"brown_almost_linear {n}", mgh["brown_almost_linear"], np.full(n, 0.5))
    for name in ("boundary_value", "integral_equation"):
        yield System(name, mgh[name], grid(10) * (grid(10) - 1))
    yield System("trigonometric", mgh["trigonometric"], np.full(10, 0.1))
    yield System("variably_dimensioned", _variably_dimensioned, 1 - np.arange(1, 11) / 10)
    for name in ("broyden_tridiagonal", "broyden_banded"):
        yield System(name, mgh[name], np.full(10, -1.0))
