"""Classical problems of engineering design, and three that are known to trap solvers.

The starts of the designs are the middles of their boxes.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy import inf, pi

from .hock_schittkowski import R2, Program


def spring(wire: Any, coil: Any, turns: Any) -> Any:
    """Arora's tension spring."""
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return (turns + 2) * coil * wire**2, [], [
        coil**3 * turns / (71785 * wire**4) - 1,
        1 - shear - 1 / (5108 * wire**2),
        140.45 * wire / (coil**2 * turns) - 1,
        1.5 - wire - coil,
    ]  # fmt: skip


def vessel(shell: Any, head: Any, radius: Any, length: Any) -> Any:
    """Sandgren's pressure vessel, with continuous thicknesses."""
    cost = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    cost += shell**2 * (3.1661 * length + 19.84 * radius)
    volume = pi * radius**2 * (length + 4 / 3 * radius)
    return cost, [], [shell - 0.0193 * radius, head - 0.00954 * radius, volume - 1296000]


def welded_beam(weld: Any, length: Any, height: Any, width: Any) -> Any:
    """Ragsdell and Phillips's welded beam, in Coello's form."""
    arm = jnp.sqrt(length**2 + (weld + height) ** 2) / 2
    polar = 2 * R2 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = 6000 / (R2 * weld * length), 6000 * (14 + length / 2) * arm / polar
    shear = jnp.sqrt(direct**2 + direct * twist * length / arm + twist**2)
    buckling = 4.013 * 30e6 * height * width**3 / 6 / 196 * (1 - height / 28 * (30 / 48) ** 0.5)
    bar = 0.04811 * height * width * (14 + length)
    return 1.10471 * weld**2 * length + bar, [], [
        13600 - shear, 30000 - 504000 / (width * height**2), width - weld,
        5 - 0.10471 * weld**2 - bar, weld - 0.125, 0.25 - 2.1952 / (height**3 * width),
        buckling - 6000,
    ]  # fmt: skip


def speed_reducer(b: Any, m: Any, z: Any, l1: Any, l2: Any, d1: Any, d2: Any) -> Any:
    """Golinski's gearbox."""
    weight = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934)
    weight += 7.4777 * (d1**3 + d2**3) - 1.508 * b * (d1**2 + d2**2)
    ratios = [
        27 / (b * m**2 * z), 397.5 / (b * m**2 * z**2),
        1.93 * l1**3 / (m * z * d1**4), 1.93 * l2**3 / (m * z * d2**4),
        jnp.sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (110 * d1**3),
        jnp.sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (85 * d2**3),
        m * z / 40, 5 * m / b, b / (12 * m), (1.5 * d1 + 1.9) / l1, (1.1 * d2 + 1.9) / l2,
    ]  # fmt: skip
    return weight + 0.7854 * (l1 * d1**2 + l2 * d2**2), [], [1 - ratio for ratio in ratios]


def truss(outer: Any, middle: Any) -> Any:
    """Nowacki's three bars."""
    both = R2 * outer**2 + 2 * outer * middle
    stresses = [(R2 * outer + middle) / both, middle / both, 1 / (outer + R2 * middle)]
    return 100 * (2 * R2 * outer + middle), [], [2 - 2 * stress for stress in stresses]


def cantilever(*widths: Any) -> Any:
    """Svanberg's beam of five sections."""
    deflection = np.array([61.0, 37, 19, 7, 1]) @ jnp.array(widths) ** -3
    return 0.0624 * sum(widths), [], [1 - deflection]


def _design(formulas: Any, best: float, lower: list[float], upper: list[float]) -> Program:
    return Program(formulas.__name__, formulas, np.add(lower, upper) / 2, best, lower, upper)


# fmt: off
PROGRAMS = [
    _design(spring, 0.012665233, [0.05, 0.25, 2], [2, 1.3, 15]),
    _design(vessel, 5885.3328, [0, 0, 10, 10], [99, 99, 200, 200]),
    _design(welded_beam, 1.7248523, [0.1] * 4, [2, 10, 10, 2]),
    _design(speed_reducer, 2994.471066, [2.6, 0.7, 17, 7.3, 7.3, 2.9, 5],
            [3.6, 0.8, 28, 8.3, 8.3, 3.9, 5.5]),
    _design(truss, 263.8958434, [0, 0], [1, 1]),
    _design(cantilever, 1.3399564, [0.01] * 5, [100] * 5),
    Program("Wächter-Biegler", lambda a, b, c: (a, [a**2 - b - 1, a - c - 0.5], []),
            [-2, 3, 1], 1, [-inf, 0, 0]),
    Program("Maratos", lambda a, b: (2 * (a**2 + b**2 - 1) - a, [a**2 + b**2 - 1], []),
            [np.cos(2), np.sin(2)], -1),
    Program("complementarity", lambda a, b: ((a - 1) ** 2 + (b - 1) ** 2, [], [-a * b]),
            [2, 2], 1, 0),
]
# fmt: on
