"""Discretised problems of control and of the calculus of variations.

Each is written once, on columns of nodes, for any library with the usual functions: JAX or CasADi.
The constants of the interior-point method were chosen on `TUNING`, and `REPORTED` is published.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy import inf, pi

import jaxopt_local as jo


class Program(NamedTuple):
    """`formulas(lib, *columns)` gives f, a list of equalities, and one of rows that are ≥ 0."""

    formulas: Callable[..., tuple[Any, list[Any], list[Any]]]
    start: Sequence[np.ndarray]
    limits: Sequence[tuple[float, float]]

    @property
    def bounds(self) -> np.ndarray:
        return np.repeat(np.array(self.limits, float), list(map(np.size, self.start)), axis=0).T

    def of_flat(self, lib: Any, x: Any) -> tuple[Any, list[Any], list[Any]]:
        stops = np.cumsum([np.size(column) for column in self.start]).tolist()
        columns = (x[a:b] if b > a + 1 else x[a] for a, b in zip([0, *stops], stops, strict=False))
        return self.formulas(lib, *columns)

    def arguments(self) -> dict[str, Any]:
        """Those of `jo.minimize`, with nothing said of the pattern."""

        def rows(kind: int) -> Callable[[Any], Any]:
            return lambda x: self.of_flat(jnp, x)[kind]

        x0 = np.hstack(self.start)
        rules = [jo.Constraint(rows(1), 0, 0), jo.Constraint(rows(2), 0)]
        rules = [rule for rule, own in zip(rules, self.of_flat(np, x0)[1:], strict=True) if own]
        return {"fun": rows(0), "x0": x0, "bounds": jo.Bounds(*self.bounds), "constraints": rules}


FREE, POSITIVE = (-inf, inf), (0, inf)


def _mean(values: Any) -> Any:
    return (values[1:] + values[:-1]) / 2


def _integral(lib: Any, h: Any, values: Any) -> Any:
    return h * lib.sum(_mean(values))


def _collocated(h: Any, states: Sequence[Any], rates: Sequence[Any], *ends: Any) -> list[Any]:
    """The trapezoidal rule's defects, and the misses at both ends. None leaves an end free."""
    rows = [y[1:] - y[:-1] - h * _mean(rate) for y, rate in zip(states, rates, strict=True)]
    for node, aims in zip((0, -1), ends, strict=False):
        rows += [y[node] - aim for y, aim in zip(states, aims, strict=True) if aim is not None]
    return rows


def _lines(nodes: int, *ends: Any) -> list[np.ndarray]:
    return [np.linspace(*np.broadcast_to(pair, 2), nodes) for pair in ends]


def cart_pole(nodes: int, force: float = 20, travel: Any = 1) -> Program:
    """Swing a pole upright in two seconds, with the least squared force."""
    cart, bob, length, gravity, h = 1, 0.3, 0.5, 9.81, 2 / (nodes - 1)

    def formulas(lib: Any, place: Any, angle: Any, speed: Any, spin: Any, u: Any) -> Any:
        sine, cosine = lib.sin(angle), lib.cos(angle)
        mass, pull = cart + bob * sine**2, u + length * bob * sine * spin**2
        ahead = (pull + bob * gravity * cosine * sine) / mass
        round_ = -(pull * cosine + (cart + bob) * gravity * sine) / (length * mass)
        states, rates = (place, angle, speed, spin), (speed, spin, ahead, round_)
        rows = _collocated(h, states, rates, (0, 0, 0, 0), (travel, pi, 0, 0))
        return _integral(lib, h, u**2), rows, []

    return Program(
        formulas, _lines(nodes, (0, 1), (0, pi), 0, 0, 0), [*[FREE] * 4, (-force, force)]
    )


def car(nodes: int) -> Program:
    """Drive round a post in the least time. That free time is in every row."""

    def formulas(lib: Any, x: Any, y: Any, heading: Any, v: Any, a: Any, turn: Any, t: Any) -> Any:
        rates = v * lib.cos(heading), v * lib.sin(heading), v * turn, a
        rows = _collocated(t / (nodes - 1), (x, y, heading, v), rates, (0,) * 4, (6, 0, None, 0))
        comfort = _integral(lib, t / (nodes - 1), turn**2) / 100
        return t + comfort, rows, [(x - 3) ** 2 + (y + 0.2) ** 2 - 1]

    start = [*_lines(nodes, (0, 6), 0, 0, 1, 0, 0), np.array(6.0)]
    return Program(formulas, start, [FREE, FREE, FREE, (0, 2), (-1, 1), (-1, 1), (0.1, inf)])


def orbit(nodes: int) -> Program:
    """Bryson and Ho's largest circular orbit that a constant thrust can reach in a given time."""
    times = np.linspace(0, 3.32, nodes)
    thrust = 0.1405 / (1 - 0.0749 * times)

    def formulas(lib: Any, r: Any, u: Any, v: Any, radial: Any, along: Any) -> Any:
        rates = u, v**2 / r - 1 / r**2 + radial * thrust, along * thrust - u * v / r
        rows = _collocated(times[1], (r, u, v), rates, (1, 0, 1), (None, 0, 1 / lib.sqrt(r[-1])))
        return -r[-1], rows, [1 - radial**2 - along**2]

    return Program(formulas, _lines(nodes, 1, 0, 1, 0, 0), [(0.5, inf), *[FREE] * 4])


def epidemic(nodes: int) -> Program:
    """The mildest restrictions that keep the infected below a ceiling, within a budget."""
    h = 100 / (nodes - 1)

    def formulas(lib: Any, s: Any, i: Any, r: Any, u: Any, jabs: Any) -> Any:
        cases = 0.3 * (1 - u) * s * i
        rates = -cases - jabs * s, cases - i / 10, i / 10 + jabs * s
        rows = _collocated(h, (s, i, r), rates, (0.99, 0.01, 0))
        return _integral(lib, h, u**2 + 100 * jabs**2), rows, [0.1 - _integral(lib, h, jabs * s)]

    limits = [FREE, (0, 0.08), FREE, (0, 1), (0, 0.01)]
    return Program(formulas, _lines(nodes, 0.99, 0.01, 0, 0, 0), limits)


def elastica(nodes: int) -> Program:
    """A clamped rod of unit length, whose ends are pushed together, under a ceiling."""
    h = 1 / (nodes - 1)

    def formulas(lib: Any, x: Any, y: Any, angle: Any, bend: Any, moment: Any) -> Any:
        rates = lib.cos(angle), lib.sin(angle), bend
        rows = _collocated(h, (x, y, angle), rates, (0, 0, 0), (0.7, 0, 0))
        return _integral(lib, h, moment * bend) / 2, [*rows, moment - bend * (1 + x)], []

    t = np.linspace(0, 1, nodes)
    start = [0.7 * t, 0.2 * np.sin(pi * t) ** 2, np.sin(2 * pi * t), 0 * t, 0 * t]
    return Program(formulas, start, [FREE, (-inf, 0.28), FREE, FREE, FREE])


def van_der_pol(nodes: int, first: Any = (0, 1)) -> Program:
    """Bring an oscillator to rest, with a limit on its control and on a state."""
    h = 10 / (nodes - 1)

    def formulas(lib: Any, a: Any, b: Any, u: Any) -> Any:
        rows = _collocated(h, (a, b), ((1 - b**2) * a - b + u, a), first)
        return _integral(lib, h, a**2 + b**2 + u**2), rows, []

    return Program(formulas, _lines(nodes, 0, 0, 0), [(-0.25, inf), FREE, (-1, 1)])


def rocket(nodes: int) -> Program:
    """Goddard's highest ascent, which has a singular arc."""

    def formulas(lib: Any, height: Any, v: Any, mass: Any, thrust: Any, t: Any) -> Any:
        drag = 310 * v**2 * lib.exp(500 * (1 - height))
        rates = v, (thrust - drag) / mass - 1 / height**2, -2 * thrust
        ends = (1, 0, 1), (None, None, 0.6)
        return -height[-1], _collocated(t / (nodes - 1), (height, v, mass), rates, *ends), []

    t = np.linspace(0, 1, nodes)
    start = [1 + 0 * t, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t, np.array(1.0)]
    return Program(formulas, start, [(1, inf), POSITIVE, (0.6, 1), (0, 3.5), POSITIVE])


def least_time(nodes: int) -> Program:
    """A unit mass travels one unit, from rest to rest, with a force of at most one."""

    def formulas(lib: Any, place: Any, speed: Any, u: Any, t: Any) -> Any:
        return t, _collocated(t / (nodes - 1), (place, speed), (speed, u), (0, 0), (1, 0)), []

    start = [*_lines(nodes, (0, 1), 0, 0), np.array(1.0)]
    return Program(formulas, start, [FREE, FREE, (-1, 1), POSITIVE])


def steering(nodes: int) -> Program:
    """Steer a constant thrust to a given height and speed in the least time."""

    def formulas(lib: Any, x: Any, y: Any, u: Any, v: Any, angle: Any, t: Any) -> Any:
        rates = u, v, 100 * lib.cos(angle), 100 * lib.sin(angle)
        return t, _collocated(t / (nodes - 1), (x, y, u, v), rates, (0,) * 4, (None, 5, 45, 0)), []

    start = [*_lines(nodes, 0, (0, 5), (0, 45), 0, 0), np.array(1.0)]
    return Program(formulas, start, [*[FREE] * 4, (-pi / 2, pi / 2), POSITIVE])


def catenary(nodes: int) -> Program:
    """A chain of given length, which is a row with every slope in it."""
    h, t = 1 / (nodes - 1), np.linspace(0, 1, nodes)

    def formulas(lib: Any, y: Any, slope: Any) -> Any:
        arc = lib.sqrt(1 + slope**2)
        rows = [*_collocated(h, (y,), (slope,), (1,), (3,)), _integral(lib, h, arc) - 4]
        return _integral(lib, h, y * arc), rows, []

    return Program(formulas, [8 * t * (t / 2 - 0.25) + 1, 8 * (t - 0.25)], [FREE, FREE])


def catalyst(nodes: int) -> Program:
    """The best mixture of two catalysts along a reactor."""

    def formulas(lib: Any, a: Any, b: Any, u: Any) -> Any:
        rates = u * (10 * b - a), u * (a - 10 * b) - (1 - u) * b
        return a[-1] + b[-1] - 1, _collocated(1 / (nodes - 1), (a, b), rates, (1, 0)), []

    return Program(formulas, _lines(nodes, 1, 0, 0), [FREE, FREE, (0, 1)])


def turn_back(nodes: int) -> Program:
    """Bryson and Denham's turn short of a wall. With the wall at 1/9 it costs 4."""
    h = 1 / (nodes - 1)

    def formulas(lib: Any, x: Any, v: Any, u: Any) -> Any:
        rows = _collocated(h, (x, v), (v, u), (0, 1), (0, -1))
        return _integral(lib, h, u**2) / 2, rows, [1 / 9 - x]

    return Program(formulas, _lines(nodes, 0, 0, 0), [FREE] * 3)


def pendulum(nodes: int) -> Program:
    """Swing up a pendulum whose motor is too weak to lift it."""
    h = 10 / (nodes - 1)

    def formulas(lib: Any, angle: Any, spin: Any, u: Any) -> Any:
        rows = _collocated(h, (angle, spin), (spin, u - lib.sin(angle)), (0, 0), (pi, 0))
        return _integral(lib, h, u**2), rows, []

    return Program(formulas, _lines(nodes, (0, pi), 0, 0), [FREE, FREE, (-0.6, 0.6)])


def arm(nodes: int) -> Program:
    """Move a telescopic arm in the least time."""

    def formulas(lib: Any, *columns: Any) -> Any:
        (r, _, tilt), speeds, (a, b, c, t) = columns[:3], columns[3:6], columns[6:]
        inertia = ((5 - r) ** 3 + r**3) / 3
        rates = *speeds, a / 5, b / (inertia * lib.sin(tilt) ** 2), c / inertia
        ends = (4.5, 0, pi / 4, 0, 0, 0), (4.5, 2 * pi / 3, pi / 4, 0, 0, 0)
        return t, _collocated(t / (nodes - 1), columns[:6], rates, *ends), []

    start = [*_lines(nodes, 4.5, (0, 2 * pi / 3), pi / 4, *[0] * 6), np.array(1.0)]
    limits = [(0, 5), (-pi, pi), (0, pi), *[FREE] * 3, *[(-1, 1)] * 3, POSITIVE]
    return Program(formulas, start, limits)


def heating(nodes: int) -> Program:
    """Heat a radiating rod to a given profile. Second differences are ill-conditioned."""
    h, t = 1 / (nodes - 1), np.linspace(0, 1, nodes)

    def formulas(lib: Any, y: Any, u: Any) -> Any:
        flow = (y[2:] - 2 * y[1:-1] + y[:-2]) / h**2 + (u - y**3)[1:-1]
        return _integral(lib, h, (y - np.sin(3 * t)) ** 2 + u**2 / 1e4), [flow, y[0], y[-1]], []

    return Program(formulas, _lines(nodes, 0, 0), [FREE, (0, 10)])


REPORTED = (cart_pole, car, orbit, epidemic, elastica)
TUNING = (
    van_der_pol, rocket, least_time, steering, catenary, catalyst, turn_back, pendulum, arm,
    heating,
)  # fmt: skip
