"""What the scans from a halted point amount to: a minimum, or which kind of failure."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._protocol.status import Status, code, first_of, is_running
from .line_scan import VISIBLE, Probe, Scan, has_power
from .lines import NEWTON
from .quadratic_model import squared_terms
from .stationary_point import Halt

# A tail is level this many times further on one side, and on the other steeper than a cubic.
_LOPSIDED, _TAIL_POWER = 32, 3.25
# f climbs out of a plateau with a higher power of the distance than out of any usual minimum.
_PLATEAU_POWER = 12


class Findings(NamedTuple):
    """What the finished scans have shown."""

    failure: Array  # A status, if one is certain.
    scatter: Array  # The function's own noise, as measured.
    singular: Array  # Whether along some line f was no parabola, ...
    curved: Array  # ... and yet rose.
    rise: Array  # How far along the last scan f rose, or NaN if that met a bound, ...
    power: Array  # ... with what exponent, ...
    drifted: Array  # ... and whether only up the side of a valley.

    @staticmethod
    def blank(zero: Array) -> "Findings":
        no = jnp.asarray(False)
        return Findings(code(Status.RUNNING), zero, no, no, zero, zero, no)


def weigh(
    halt: Halt, old: Findings, line: Array, backwards: Array, scan: Scan, last: Probe
) -> tuple[Findings, Array, Array]:
    """Take in a scan. Also says whether it found noise, and whether it found a wrong gradient."""
    on_newton, gain = line == NEWTON, halt.newton.gain
    # A promise of the derivatives that values contradict is within the noise by that fact.
    scatter = jnp.maximum(2 * scan.scatter, jnp.where(on_newton, gain, 0))
    contradicted = (scan.scatter > 0) & (scan.fall == 0)
    noisy = contradicted & (scatter <= halt.excusable())
    # Noise stays as it is over longer probes, whereas the error of a wrong slope keeps growing.
    wrong = contradicted & ~noisy & (halt.suspect | (old.scatter > 0))

    # The first side is downhill. A real slope with no gain along it is a kink or a crevice,
    # unless JᵀJ has only missed a curvature, or the kink is in the one variable that there is.
    parabola = has_power(scan.power, 2)
    broken = halt.lines.promises[line] & ~backwards & ~(noisy | last.bent)
    broken &= (old.scatter == 0) | (gain > old.scatter)
    broken &= ~(parabola & halt.is_fit) & ~(has_power(scan.power, 1) & (halt.problem.n == 1))

    rise, both_sides = jnp.where(last.bent, jnp.nan, scan.rise), backwards & ~noisy
    tail = (old.rise > _LOPSIDED * rise) & (scan.power > _TAIL_POWER)
    tail |= (rise > _LOPSIDED * old.rise) & (old.power > _TAIL_POWER)
    plateau = (jnp.maximum(scan.power, old.power) > _PLATEAU_POWER) & ~jnp.isnan(rise + old.rise)
    # A ray that has only drifted from a level valley may meet any slope, as where f is periodic.
    plateau &= ~(scan.drifted & old.drifted)
    # If the other side is a parabola, it is a well beside a steep wall, such as a logarithm's.
    plateau &= ~(parabola | has_power(old.power, 2))
    curved = (jnp.isfinite(rise) & ~parabola) | (jnp.isfinite(old.rise) & ~has_power(old.power, 2))
    if halt.problem.trivial_cost is None:
        curved &= halt.lines.soft[line]
    # Far enough out a valley is level to rounding, and only the way that x came tells.
    runaway = (halt.lines.outward[line] & curved) | halt.lines.evaporated[line]
    runaway |= halt.lines.far[line] & (jnp.minimum(rise, old.rise) > _LOPSIDED)
    if halt.is_fit:
        runaway &= halt.at.f > VISIBLE * last.noise

    failure = first_of(
        (both_sides & (tail | runaway), Status.NO_MINIMUM),
        (~is_running(old.failure), old.failure),
        (broken & (scan.power < 0), Status.NON_FINITE),
        (wrong | broken | (both_sides & plateau), Status.STALLED),
    )
    new = Findings(
        failure,
        jnp.where(noisy, jnp.maximum(scatter, 2 * last.noise), old.scatter),
        old.singular | ~(parabola | on_newton),
        old.curved | (both_sides & curved),
        rise,
        scan.power,
        scan.drifted,
    )
    return new, noisy, wrong


def failure(halt: Halt, findings: Findings, f: Array) -> Array:
    """The status of a point of value `f` where no probe fell, or `RUNNING` if it is a minimum."""
    problem, basis, eps = halt.problem, halt.basis, halt.problem.eps
    # Rounding x alone moves f in its third digit, and some direction has few digits too.
    blurred = (eps * halt.terms > jnp.abs(f) / 1000) & (f != 0)
    blurred &= ~((halt.floor(f) > 0) & findings.curved)  # As at x⁴, where that is no fault.
    # Or x has run so far that its rounding hides as much as the whole descent's does.
    lost = halt.terms > jnp.maximum(100 * squared_terms(problem, basis, problem.x0), halt.descent)
    # A model that has left the data has no effect to speak of, and a plateau for its cost.
    adrift = findings.curved | (findings.singular & jnp.all(basis.lengths == 0))
    return first_of(
        (halt.is_fit and adrift & (halt.terms < eps * f / 10), Status.STALLED),
        (~is_running(findings.failure), findings.failure),
        (blurred & (halt.has_coarse_direction() | (lost & findings.singular)), Status.UNRESOLVED),
    )
