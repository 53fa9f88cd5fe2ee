"""The 35 problems of Moré, Garbow and Hillstrom, as residuals with their standard starts.

The data are those that the paper collects. Its minima are given here to more digits.

Reference: Testing Unconstrained Optimization Software, ACM TOMS 7 (1981), 17-41.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .case import Case

CASES: list[Case] = []
_Residuals = Callable[[Array], Array]


def _problem(x0: object, minimum: float = 0.0) -> Callable[[_Residuals], _Residuals]:
    def register(formula: _Residuals) -> _Residuals:
        start = np.array(x0, float)
        start.flags.writeable = False
        name = formula.__name__.replace("_", "-")
        CASES.append(Case.of_residuals(name, partial(_in_own_dtype, formula), start, minimum))
        return formula

    return register


def _in_own_dtype(formula: _Residuals, x: Array) -> Array:
    """The data are NumPy's, in float64, whatever the precision of x."""
    x = jnp.asarray(x)
    with jax.numpy_dtype_promotion("standard"):
        return formula(x).astype(jnp.result_type(x, float))


def _count(m: int) -> np.ndarray:
    return np.arange(1.0, m + 1)


def _numbers(text: str) -> np.ndarray:
    return np.array(text.split(), float)


@_problem([-1.2, 1])
def rosenbrock(x: Array) -> Array:
    return jnp.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


@_problem([0.5, -2])
def freudenstein_roth(x: Array) -> Array:
    a, b = x
    return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


@_problem([0, 1])
def powell_badly_scaled(x: Array) -> Array:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.sum(jnp.exp(-x)) - 1.0001])


@_problem([1, 1])
def brown_badly_scaled(x: Array) -> Array:
    return jnp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


@_problem([1, 1])
def beale(x: Array) -> Array:
    return x[0] * (jnp.stack([x[1], x[1] ** 2, x[1] ** 3]) - 1) + np.array([1.5, 2.25, 2.625])


@_problem([0.3, 0.4], 124.362182356)
def jennrich_sampson(x: Array) -> Array:
    i = _count(10)
    return 2 + 2 * i - jnp.exp(i * x[0]) - jnp.exp(i * x[1])


@_problem([-1, 0, 0])
def helical_valley(x: Array) -> Array:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.stack([10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


@_problem([1, 1, 1], 8.21487730658e-3)
def bard(x: Array) -> Array:
    y = _numbers(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")
    u = _count(15)
    return y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


@_problem([0.4, 1, 0], 1.12793276962e-8)
def gaussian(x: Array) -> Array:
    half = _numbers(".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989")
    t = (8 - _count(15)) / 2
    return x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - np.concatenate([half, half[-2::-1]])


@_problem([0.02, 4000, 250], 87.9458551705)
def meyer(x: Array) -> Array:
    y = _numbers(
        "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
    )
    return x[0] * jnp.exp(x[1] / (45 + 5 * _count(16) + x[2])) - y


@_problem([5, 2.5, 0.15])
def gulf(x: Array) -> Array:
    t = _count(99) / 100
    return jnp.exp(-(jnp.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


@_problem([0, 10, 20])
def box_3d(x: Array) -> Array:
    t = _count(10) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


@_problem([3, -1, 0, 1])
def powell_singular(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@_problem([-3, -1, -3, -1])
def wood(x: Array) -> Array:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return jnp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


@_problem([0.25, 0.39, 0.415, 0.39], 3.07505603849e-4)
def kowalik_osborne(x: Array) -> Array:
    y = _numbers(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
    u = _numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


@_problem([25, 5, -5, -1], 85822.2016264)
def brown_dennis(x: Array) -> Array:
    t = _count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


@_problem([0.5, 1.5, -1, 0.01, 0.02], 5.46489469748e-5)
def osborne_1(x: Array) -> Array:
    y = _numbers(
        ".844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628 .603 .580 "
        ".558 .538 .522 .506 .490 .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406"
    )
    t = 10 * (_count(33) - 1)
    return y - x[0] - x[1] * jnp.exp(-t * x[3]) - x[2] * jnp.exp(-t * x[4])


@_problem([1, 2, 1, 1, 1, 1])
def biggs(x: Array) -> Array:
    t = _count(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


@_problem([1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377362935e-2)
def osborne_2(x: Array) -> Array:
    y = _numbers(
        "1.366 1.191 1.112 1.013 .991 .885 .831 .847 .786 .725 .746 .679 .608 .655 .616 .606 .602 "
        ".626 .651 .724 .649 .649 .694 .644 .624 .661 .612 .558 .533 .495 .500 .423 .395 .375 .372 "
        ".391 .396 .405 .428 .429 .523 .562 .607 .653 .672 .708 .633 .668 .645 .632 .591 .559 .597 "
        ".625 .739 .710 .729 .720 .636 .581 .428 .292 .162 .098 .054"
    )
    t = (_count(65) - 1) / 10
    peaks = jnp.exp(-((t[:, None] - x[None, 8:]) ** 2) * x[None, 5:8])
    return y - x[0] * jnp.exp(-t * x[4]) - jnp.sum(peaks * x[None, 1:4], axis=1)


@_problem(np.zeros(6), 2.28767005355e-3)
def watson(x: Array) -> Array:
    powers = np.vander(_count(29) / 29, x.size, increasing=True)
    slope = powers[:, :-1] @ (_count(x.size - 1) * x[1:])
    return jnp.append(slope - (powers @ x) ** 2 - 1, jnp.stack([x[0], x[1] - x[0] ** 2 - 1]))


@_problem(np.tile([-1.2, 1], 5))
def extended_rosenbrock(x: Array) -> Array:
    return rosenbrock(x)


@_problem(np.tile([3, -1, 0, 1], 2))
def extended_powell(x: Array) -> Array:
    return powell_singular(x)


@_problem(_count(10), 7.08765146709e-5)
def penalty_1(x: Array) -> Array:
    return jnp.append(1e-5**0.5 * (x - 1), jnp.sum(x**2) - 0.25)


@_problem(np.full(4, 0.5), 9.37629300736e-6)
def penalty_2(x: Array) -> Array:
    i, grown = _count(x.size), jnp.exp(x / 10)
    pairs = grown[1:] + grown[:-1] - np.exp(i[1:] / 10) - np.exp(i[:-1] / 10)
    small = 1e-5**0.5 * jnp.concatenate([pairs, grown[1:] - np.exp(-0.1)])
    return jnp.append(small, jnp.stack([x[0] - 0.2, jnp.sum(i[::-1] * x**2) - 1]))


@_problem(1 - _count(10) / 10)
def variably_dimensioned(x: Array) -> Array:
    total = jnp.sum(_count(x.size) * (x - 1))
    return jnp.append(x - 1, jnp.stack([total, total**2]))


@_problem(np.full(10, 0.1))
def trigonometric(x: Array) -> Array:
    return x.size - jnp.sum(jnp.cos(x)) + _count(x.size) * (1 - jnp.cos(x)) - jnp.sin(x)


@_problem(np.full(10, 0.5))
def brown_almost_linear(x: Array) -> Array:
    return jnp.append(x[:-1] + jnp.sum(x) - x.size - 1, jnp.prod(x) - 1)


@_problem(_count(10) / 11 * (_count(10) / 11 - 1))
def boundary_value(x: Array) -> Array:
    h, padded = 1 / (x.size + 1), jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + h**2 * (x + h * _count(x.size) + 1) ** 3 / 2


@_problem(_count(10) / 11 * (_count(10) / 11 - 1))
def integral_equation(x: Array) -> Array:
    t = _count(x.size) / (x.size + 1)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + kernel @ (x + t + 1) ** 3 / (2 * (x.size + 1))


@_problem(-np.ones(10))
def broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@_problem(-np.ones(10))
def broyden_banded(x: Array) -> Array:
    band = sum(np.eye(x.size, k=k) for k in (-5, -4, -3, -2, -1, 1))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


@_problem(np.ones(5), 10 - 5)
def linear_full_rank(x: Array) -> Array:
    return jnp.pad(x, (0, 10 - x.size)) - 2 * jnp.sum(x) / 10 - 1


@_problem(np.ones(5), 10 * 9 / (2 * 21))
def linear_rank_one(x: Array) -> Array:
    return _count(10) * jnp.sum(_count(x.size) * x) - 1


@_problem(np.ones(5), (10**2 + 3 * 10 - 6) / (2 * 17))
def linear_rank_one_with_zeros(x: Array) -> Array:
    return np.pad(_count(8), 1) * jnp.sum((_count(x.size) * x)[1:-1]) - 1


@_problem(_count(8) / 9, 3.51687372568e-3)
def chebyquad(x: Array) -> Array:
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    for _ in range(x.size - 1):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = np.array([0 if i % 2 else -1 / (i**2 - 1) for i in range(1, x.size + 1)])
    return jnp.mean(jnp.stack(polynomials[1:]), axis=1) - integrals
