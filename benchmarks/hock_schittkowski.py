"""Problems of Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981).

Each is written from its formulas, with the published start and least value.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, log, sin
from numpy import inf, pi

R2 = 2**0.5


class Program(NamedTuple):
    """`formulas(*x)` gives f, the terms that must be zero, and those that must not be negative."""

    name: str
    formulas: Callable[..., tuple[Any, Sequence[Any], Sequence[Any]]]
    x0: Sequence[float]
    best: float
    lower: Any = -inf
    upper: Any = inf


def rosenbrock(a: Any, b: Any) -> Any:
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


def hs43(a: Any, b: Any, c: Any, d: Any) -> Any:
    f = a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d
    return f, [], [
        8 - a**2 - b**2 - c**2 - d**2 - a + b - c + d,
        10 - a**2 - 2 * b**2 - c**2 - 2 * d**2 + a + d,
        5 - 2 * a**2 - b**2 - c**2 - 2 * a + b + d,
    ]  # fmt: skip


def hs44(a: Any, b: Any, c: Any, d: Any) -> Any:
    rows = [8 - a - 2 * b, 12 - 4 * a - b, 12 - 3 * a - 4 * b, 8 - 2 * c - d, 8 - c - 2 * d]
    return a - b - c - a * c + a * d + b * c - b * d, [], [*rows, 5 - c - d]


def hs56(a: Any, b: Any, c: Any, *angles: Any) -> Any:
    s = [sin(angle) ** 2 for angle in angles]
    rows = [a - 4.2 * s[0], b - 4.2 * s[1], c - 4.2 * s[2], a + 2 * b + 2 * c - 7.2 * s[3]]
    return -a * b * c, rows, []


def hs62(a: Any, b: Any, c: Any) -> Any:
    f = 255 * log((a + b + c + 0.03) / (0.09 * a + b + c + 0.03))
    f += 280 * log((b + c + 0.03) / (0.07 * b + c + 0.03))
    return -32.174 * (f + 290 * log((c + 0.03) / (0.13 * c + 0.03))), [a + b + c - 1], []


def hs72(*x: Any) -> Any:
    inverse = 1 / jnp.array(x)
    rows = 0.0401 - inverse @ np.array([4, 2.25, 1, 0.25])
    return 1 + sum(x), [], [rows, 0.010085 - inverse @ np.array([0.16, 0.36, 0.64, 0.64])]


def hs73(a: Any, b: Any, c: Any, d: Any) -> Any:
    spread = jnp.sqrt(0.28 * a**2 + 0.19 * b**2 + 20.5 * c**2 + 0.62 * d**2)
    return 24.55 * a + 26.75 * b + 39 * c + 40.5 * d, [a + b + c + d - 1], [
        2.3 * a + 5.6 * b + 11.1 * c + 1.3 * d - 5,
        12 * a + 11.9 * b + 41.8 * c + 52.1 * d - 21 - 1.645 * spread,
    ]  # fmt: skip


def power_flow(name: str, gap: float, best: float) -> Program:
    def formulas(a: Any, b: Any, c: Any, d: Any) -> Any:
        return 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3, [
            1000 * (sin(-c - 0.25) + sin(-d - 0.25)) + 894.8 - a,
            1000 * (sin(c - 0.25) + sin(c - d - 0.25)) + 894.8 - b,
            1000 * (sin(d - 0.25) + sin(d - c - 0.25)) + 1294.8,
        ], [d - c + gap, c - d + gap]  # fmt: skip

    return Program(name, formulas, [0] * 4, best, [0, 0, -gap, -gap], [1200, 1200, gap, gap])


def hs76(a: Any, b: Any, c: Any, d: Any) -> Any:
    f = a**2 + b**2 / 2 + c**2 + d**2 / 2 - a * c + c * d - a - 3 * b + c - d
    return f, [], [5 - a - 2 * b - c - d, 4 - 3 * a - b - 2 * c + d, b + 4 * c - 1.5]


def hs77(a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    f = (a - 1) ** 2 + (a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6
    return f, [a**2 * d + sin(d - e) - 2 * R2, b + c**4 * d**2 - 8 - R2], []


def hs79(a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    f = (a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 4
    return f, [a + b**2 + c**3 - 2 - 3 * R2, b - c**2 + d + 2 - 2 * R2, a * e - 2], []


def powell(objective: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def formulas(a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
        rows = [a**2 + b**2 + c**2 + d**2 + e**2 - 10, b * c - 5 * d * e, a**3 + b**3 + 1]
        return objective(a * b * c * d * e, rows[2]), rows, []

    return formulas


def hs83(a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    f = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return f, [], [u, 92 - u, v - 90, 110 - v, w - 20, 25 - w]


def hs93(a: Any, b: Any, c: Any, d: Any, e: Any, g: Any) -> Any:
    u, v = a * d * (a + b + c), b * c * (a + 1.57 * b + d)
    f = 0.0204 * u + 0.0187 * v + 0.0607 * u * e**2 + 0.0437 * v * g**2
    rows = [0.001 * a * b * c * d * e * g - 2.07, 1 - 0.00062 * u * e**2 - 0.00058 * v * g**2]
    return f, [], rows


def hs100(a: Any, b: Any, c: Any, d: Any, e: Any, g: Any, h: Any) -> Any:
    f = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * g**2
    return f + h**4 - 4 * g * h - 10 * g - 8 * h, [], [
        127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
        282 - 7 * a - 3 * b - 10 * c**2 - d + e,
        196 - 23 * a - b**2 - 6 * g**2 + 8 * h,
        -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * g + 11 * h,
    ]  # fmt: skip


def hs104(a: Any, b: Any, c: Any, d: Any, e: Any, g: Any, h: Any, k: Any) -> Any:
    f = 0.4 * (a / h) ** 0.67 + 0.4 * (b / k) ** 0.67 + 10 - a - b
    return f, [], [
        1 - 0.0588 * e * h - 0.1 * a,
        1 - 0.0588 * g * k - 0.1 * a - 0.1 * b,
        1 - 4 * c / e - 2 / (c**0.71 * e) - 0.0588 * h / c**1.3,
        1 - 4 * d / g - 2 / (d**0.71 * g) - 0.0588 * k / d**1.3,
        f - 1, 4.2 - f,
    ]  # fmt: skip


def hs106(a: Any, b: Any, c: Any, d: Any, e: Any, g: Any, h: Any, k: Any) -> Any:
    return a + b + c, [], [
        1 - 0.0025 * (d + g), 1 - 0.0025 * (e + h - d), 1 - 0.01 * (k - e),
        a * g - 833.33252 * d - 100 * a + 83333.333,
        b * h - 1250 * e - b * d + 1250 * d,
        c * k - 1250000 - c * e + 2500 * e,
    ]  # fmt: skip


def hs108(a: Any, b: Any, c: Any, d: Any, e: Any, g: Any, h: Any, k: Any, t: Any) -> Any:
    areas = [a * d - b * c, c * t, -e * t, e * k - g * h]
    sides = [(c, d), (0, t), (e, g), (a, b - t), (a - e, b - g), (a - h, b - k), (c - e, d - g)]
    sides += [(c - h, d - k), (h, k - t)]
    return -sum(areas) / 2, [], [*(1 - u**2 - v**2 for u, v in sides), *areas]


ENERGIES = -np.array([6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179])
ATOMS = np.array(
    [
        [1, 2, 2, 0, 0, 1, 0, 0, 0, 1],
        [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
        [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
    ],
    float,
)


def equilibrium(moles: Any) -> Any:
    balance = ATOMS @ moles - np.array([2.0, 1, 1])
    return moles @ (ENERGIES + log(moles / jnp.sum(moles))), list(balance), []


def hs113(a: Any, b: Any, c: Any, d: Any, e: Any, g: Any, h: Any, k: Any, s: Any, t: Any) -> Any:
    f = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    f += 2 * (g - 1) ** 2 + 5 * h**2 + 7 * (k - 11) ** 2 + 2 * (s - 10) ** 2 + (t - 7) ** 2 + 45
    return f, [], [
        105 - 4 * a - 5 * b + 3 * h - 9 * k,
        -10 * a + 8 * b + 17 * h - 2 * k,
        8 * a - 2 * b - 5 * s + 2 * t + 12,
        -3 * (a - 2) ** 2 - 4 * (b - 3) ** 2 - 2 * c**2 + 7 * d + 120,
        -5 * a**2 - 8 * b - (c - 6) ** 2 + 2 * d + 40,
        -((a - 8) ** 2) / 2 - 2 * (b - 4) ** 2 - 3 * e**2 + g + 30,
        -(a**2) - 2 * (b - 2) ** 2 + 2 * a * b - 14 * e + 6 * g,
        3 * a - 6 * b - 12 * (s - 8) ** 2 + 7 * t,
    ]  # fmt: skip


def hs114(a: Any, b: Any, c: Any, d: Any, e: Any, g: Any, h: Any, k: Any, s: Any, t: Any) -> Any:
    u, v = 35.82 - 0.222 * t - 0.9 * s, -133 + 3 * h - 0.99 * t
    w = 1.12 * a + 0.13167 * a * k - 0.00667 * a * k**2 - 0.99 * d
    z = 57.425 + 1.098 * k - 0.038 * k**2 + 0.325 * g - 0.99 * h
    gap = 1 / 0.99 - 0.99
    return (
        5.04 * a + 0.035 * b + 10 * c + 3.36 * e - 0.063 * d * h,
        [1.22 * d - a - e, 98000 * c / (d * s + 1000 * c) - g, (b + e) / a - k],
        [u, v, s * (1 / 0.9 - 0.9) - u, gap * t - v, w, z, gap * d - w, gap * h - z],
    )


def hs116(*x: Any) -> Any:
    a, b, c, d, e, g, h, k, s, t, u, v, w = x
    return u + v + w, [], [
        c - b, b - a, 1 - 0.002 * h + 0.002 * k, u + v + w - 50, 250 - u - v - w,
        w - 1.262626 * t + 1.231059 * c * t,
        e - 0.03475 * b - 0.975 * b * e + 0.00975 * b**2,
        g - 0.03475 * c - 0.975 * c * g + 0.00975 * c**2,
        e * h - a * k - d * h + d * k,
        1 - 0.002 * (b * s + e * k - a * k - g * s) - e - g,
        b * s - c * t - g * s - 500 * b + 500 * g + b * t,
        b - 0.9 - 0.002 * (b * t - c * t),
        d - 0.03475 * a - 0.975 * a * d + 0.00975 * a**2,
        u - 1.262626 * k + 1.231059 * a * k,
        v - 1.262626 * s + 1.231059 * b * s,
    ]  # fmt: skip


# fmt: off
P = Program
PROGRAMS = [
    P("6", lambda a, b: ((1 - a) ** 2, [10 * (b - a**2)], []), [-1.2, 1], 0),
    P("7", lambda a, b: (log(1 + a**2) - b, [(1 + a**2) ** 2 + b**2 - 4], []), [2, 2], -(3**0.5)),
    P("8", lambda a, b: (0 * a - 1, [a**2 + b**2 - 25, a * b - 9], []), [2, 1], -1),
    P("9", lambda a, b: (sin(pi * a / 12) * cos(pi * b / 16), [4 * a - 3 * b], []), [0, 0], -0.5),
    P("10", lambda a, b: (a - b, [], [1 - 3 * a**2 + 2 * a * b - b**2]), [-10, 10], -1),
    P("11", lambda a, b: ((a - 5) ** 2 + b**2 - 25, [], [b - a**2]), [4.9, 0.1], -8.498464223),
    P("12", lambda a, b: (a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, [], [25 - 4 * a**2 - b**2]),
      [0, 0], -30),
    P("13", lambda a, b: ((a - 2) ** 2 + b**2, [], [(1 - a) ** 3 - b]), [-2, -2], 1, 0),
    P("14", lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, [a - 2 * b + 1], [1 - a**2 / 4 - b**2]),
      [2, 2], 9 - 2.875 * 7**0.5),
    P("15", lambda a, b: (rosenbrock(a, b), [], [a * b - 1, a + b**2]),
      [-2, 1], 306.5, -inf, [0.5, inf]),
    P("16", lambda a, b: (rosenbrock(a, b), [], [a + b**2, a**2 + b]),
      [-2, 1], 0.25, [-0.5, -inf], [0.5, 1]),
    P("17", lambda a, b: (rosenbrock(a, b), [], [b**2 - a, a**2 - b]),
      [-2, 1], 1, [-0.5, -inf], [0.5, 1]),
    P("18", lambda a, b: (a**2 / 100 + b**2, [], [a * b - 25, a**2 + b**2 - 25]),
      [2, 2], 5, [2, 0], 50),
    P("19", lambda a, b: ((a - 10) ** 3 + (b - 20) ** 3, [],
                          [(a - 5) ** 2 + (b - 5) ** 2 - 100, 82.81 - (b - 5) ** 2 - (a - 6) ** 2]),
      [20.1, 5.84], -6961.81381, [13, 0], 100),
    P("20", lambda a, b: (rosenbrock(a, b), [], [a + b**2, a**2 + b, a**2 + b**2 - 1]),
      [-2, 1], 81.5 - 25 * 3**0.5, [-0.5, -inf], [0.5, inf]),
    P("21", lambda a, b: (a**2 / 100 + b**2 - 100, [], [10 * a - b - 10]),
      [-1, -1], -99.96, [2, -50], 50),
    P("22", lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, [], [2 - a - b, b - a**2]), [2, 2], 1),
    P("23", lambda a, b: (a**2 + b**2, [],
                          [a + b - 1, a**2 + b**2 - 1, 9 * a**2 + b**2 - 9, a**2 - b, b**2 - a]),
      [3, 1], 2, -50, 50),
    P("24", lambda a, b: (((a - 3) ** 2 - 9) * b**3 / 27 / 3**0.5, [],
                          [a / 3**0.5 - b, a + 3**0.5 * b, 6 - a - 3**0.5 * b]), [1, 0.5], -1, 0),
    P("26", lambda a, b, c: ((a - b) ** 2 + (b - c) ** 4, [(1 + b**2) * a + c**4 - 3], []),
      [-2.6, 2, 2], 0),
    P("27", lambda a, b, c: ((a - 1) ** 2 / 100 + (b - a**2) ** 2, [a + c**2 + 1], []),
      [2, 2, 2], 0.04),
    P("28", lambda a, b, c: ((a + b) ** 2 + (b + c) ** 2, [a + 2 * b + 3 * c - 1], []),
      [-4, 1, 1], 0),
    P("29", lambda a, b, c: (-a * b * c, [], [48 - a**2 - 2 * b**2 - 4 * c**2]), [1] * 3, -16 * R2),
    P("30", lambda a, b, c: (a**2 + b**2 + c**2, [], [a**2 + b**2 - 1]),
      [1] * 3, 1, [1, -10, -10], 10),
    P("31", lambda a, b, c: (9 * a**2 + b**2 + 9 * c**2, [], [a * b - 1]),
      [1] * 3, 6, [-10, 1, -10], [10, 10, 1]),
    P("32", lambda a, b, c: ((a + 3 * b + c) ** 2 + 4 * (a - b) ** 2, [1 - a - b - c],
                             [6 * b + 4 * c - a**3 - 3]), [0.1, 0.7, 0.2], 1, 0),
    P("33", lambda a, b, c: ((a - 1) * (a - 2) * (a - 3) + c, [],
                             [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4]),
      [0, 0, 3], R2 - 6, 0, [inf, inf, 5]),
    P("34", lambda a, b, c: (-a, [], [b - exp(a), c - exp(b)]),
      [0, 1.05, 2.9], -np.log(np.log(10)), 0, [100, 100, 10]),
    P("35", lambda a, b, c: (9 - 8 * a - 6 * b - 4 * c + 2 * a**2 + 2 * b**2 + c**2
                             + 2 * a * (b + c), [], [3 - a - b - 2 * c]), [0.5] * 3, 1 / 9, 0),
    P("36", lambda a, b, c: (-a * b * c, [], [72 - a - 2 * b - 2 * c]),
      [10] * 3, -3300, 0, [20, 11, 42]),
    P("37", lambda a, b, c: (-a * b * c, [], [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c]),
      [10] * 3, -3456, 0, 42),
    P("39", lambda a, b, c, d: (-a, [b - a**3 - c**2, a**2 - b - d**2], []), [2] * 4, -1),
    P("40", lambda a, b, c, d: (-a * b * c * d, [a**3 + b**2 - 1, a**2 * d - c, d**2 - b], []),
      [0.8] * 4, -0.25),
    P("41", lambda a, b, c, d: (2 - a * b * c, [a + 2 * b + 2 * c - d], []),
      [2] * 4, 52 / 27, 0, [1, 1, 1, 2]),
    P("42", lambda a, b, c, d: ((a - 1) ** 2 + (b - 2) ** 2 + (c - 3) ** 2 + (d - 4) ** 2,
                                [a - 2, c**2 + d**2 - 2], []), [1] * 4, 28 - 10 * R2),
    P("43", hs43, [0] * 4, -44),
    P("44", hs44, [0] * 4, -15, 0),
    P("46", lambda a, b, c, d, e: ((a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
                                   [a**2 * d + sin(d - e) - 1, b + c**4 * d**2 - 2], []),
      [R2 / 2, 1.75, 0.5, 2, 2], 0),
    P("47", lambda a, b, c, d, e: ((a - b) ** 2 + (b - c) ** 3 + (c - d) ** 4 + (d - e) ** 4,
                                   [a + b**2 + c**3 - 3, b - c**2 + d - 1, a * e - 1], []),
      [2, R2, -1, 2 - R2, 0.5], 0),
    P("49", lambda a, b, c, d, e: ((a - b) ** 2 + (c - 1) ** 2 + (d - 1) ** 4 + (e - 1) ** 6,
                                   [a + b + c + 4 * d - 7, c + 5 * e - 6], []),
      [10, 7, 2, -3, 0.8], 0),
    P("50", lambda a, b, c, d, e: ((a - b) ** 2 + (b - c) ** 2 + (c - d) ** 4 + (d - e) ** 2,
      [a + 2 * b + 3 * c - 6, b + 2 * c + 3 * d - 6, c + 2 * d + 3 * e - 6], []),
      [35, -31, 11, 5, -5], 0),
    P("55", lambda a, b, c, d, e, g: (a + 2 * b + 4 * e + exp(a * d),
      [a + 2 * b + 5 * e - 6, a + b + c - 3, d + e + g - 2, a + d - 1, b + e - 2, c + g - 2], []),
      [1, 2, 0, 0, 0, 2], 19 / 3, 0, [1, inf, inf, 1, inf, inf]),
    P("56", hs56, [1, 1, 1, *[np.arcsin(4.2**-0.5)] * 3, np.arcsin((5 / 7.2) ** 0.5)], -3.456),
    P("60", lambda a, b, c: ((a - 1) ** 2 + (a - b) ** 2 + (b - c) ** 4,
                             [a * (1 + b**2) + c**4 - 4 - 3 * R2], []),
      [2] * 3, 0.03256820025, -10, 10),
    P("61", lambda a, b, c: (4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c,
                             [3 * a - 2 * b**2 - 7, 4 * a - c**2 - 11], []), [0] * 3, -143.6461422),
    P("62", hs62, [0.7, 0.2, 0.1], -26272.51448, 0, 1),
    P("63", lambda a, b, c: (1000 - a**2 - 2 * b**2 - c**2 - a * b - a * c,
                             [8 * a + 14 * b + 7 * c - 56, a**2 + b**2 + c**2 - 25], []),
      [2] * 3, 961.7151721, 0),
    P("64", lambda a, b, c: (5 * a + 5e4 / a + 20 * b + 7.2e4 / b + 10 * c + 1.44e5 / c, [],
                             [1 - 4 / a - 32 / b - 120 / c]), [1] * 3, 6299.842428, 1e-5),
    P("65", lambda a, b, c: ((a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, [],
                             [48 - a**2 - b**2 - c**2]),
      [-5, 5, 0], 0.9535288567, [-4.5, -4.5, -5], [4.5, 4.5, 5]),
    P("66", lambda a, b, c: (0.2 * c - 0.8 * a, [], [b - exp(a), c - exp(b)]),
      [0, 1.05, 2.9], 0.5181632741, 0, [100, 100, 10]),
    P("71", lambda a, b, c, d: (a * d * (a + b + c) + c, [a**2 + b**2 + c**2 + d**2 - 40],
                                [a * b * c * d - 25]), [1, 5, 5, 1], 17.0140173, 1, 5),
    P("72", hs72, [1] * 4, 727.67937, 0.001, [4e5, 3e5, 2e5, 1e5]),
    P("73", hs73, [1] * 4, 29.894378, 0),
    power_flow("74", 0.55, 5126.4981),
    power_flow("75", 0.48, 5174.4129),
    P("76", hs76, [0.5] * 4, -4.681818181, 0),
    P("77", hs77, [2] * 5, 0.24150513),
    P("78", powell(lambda product, _: product), [-2, 1.5, 2, -1, -1], -2.91970041),
    P("79", hs79, [2] * 5, 0.0787768209),
    P("80", powell(lambda product, _: exp(product)), [-2, 2, 2, -1, -1], 0.0539498478,
      [-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2]),
    P("81", powell(lambda product, row: exp(product) - row**2 / 2), [-2, 2, 2, -1, -1],
      0.0539498478, [-2.3, -2.3, -3.2, -3.2, -3.2], [2.3, 2.3, 3.2, 3.2, 3.2]),
    P("83", hs83, [78, 33, 27, 27, 27], -30665.53867, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45]),
    P("93", hs93, [5.54, 4.4, 12.02, 11.82, 0.702, 0.852], 135.075961, 0),
    P("100", hs100, [1, 2, 0, 4, 0, 1, 1], 680.6300573),
    P("104", hs104, [6, 3, 0.4, 0.2, 6, 6, 1, 0.5], 3.9511634396, 0.1, 10),
    P("106", hs106, [5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.330923,
      [100, 1000, 1000, *[10] * 5], [*[10000] * 3, *[1000] * 5]),
    P("108", hs108, [1] * 9, -0.8660254038, [*[-inf] * 8, 0]),
    P("111", lambda *x: equilibrium(exp(jnp.array(x))), [-2.3] * 10, -47.76109026, -100, 100),
    P("112", lambda *x: equilibrium(jnp.array(x)), [0.1] * 10, -47.707579, 1e-6),
    P("113", hs113, [2, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091),
    P("114", hs114, [1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145], -1768.80696,
      [*[1e-5] * 5, 85, 90, 3, 1.2, 145], [2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 162]),
    P("116", hs116, [0.5, 0.8, 0.9, 0.1, 0.14, 0.5, 489, 80, 650, 450, 150, 150, 150], 97.588409,
      [0.1, 0.1, 0.1, 1e-4, 0.1, 0.1, 0.1, 0.1, 500, 0.1, 1, 1e-4, 1e-4],
      [1, 1, 1, 0.1, 0.9, 0.9, 1000, 1000, 1000, 500, 150, 150, 150]),
]
# fmt: on
