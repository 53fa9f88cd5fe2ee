"""Values of f along a ray, searched for the nearest change that stands clear of the noise.

Where derivatives cannot settle a direction, this does: f falls there, or rises, or stays level.
Lengths are shares of the variables' sizes.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# In units of the noise: the least rise whose shape can be read, the rise that a probe aims for,
# and the largest that counts as the first.
VISIBLE, AIMED_RISE, _GENTLE = 16, 64, 4096
# Over a short length f is taken to have no hills; level values at a far one are level for ever.
SHORT, _FAR = 1 / 32, 1024
_MOST_PROBES = 48


class Probe(NamedTuple):
    """One point on the ray, against its origin.

    Attributes:
        change: In f; infinite if the point is not finite.
        here: The change that the slope at the origin predicts.
        there: The change that the slope at the point predicts.
        noise: The change that means nothing.
        bent: Whether a bound has moved the point off the ray.
        singular: Whether it lies beside a zero of x, where the shape of f says nothing of a tail.
        regained: The change that Newton's step from it, in the firm directions, would take back.
    """

    change: Array
    here: Array
    there: Array
    noise: Array
    bent: Any
    singular: Array
    regained: Array

    def mismatch(self) -> Array:
        return jnp.abs(self.change - (self.here + self.there) / 2)


class Scan(NamedTuple):
    """What one ray has shown so far.

    Attributes:
        length: Of the next probe.
        level: The longest probe that showed no change.
        rise: The shortest that showed a rise, or infinity.
        power: The exponent with which f rises there; zero at a jump or a bound, and negative at a
            wall of NaN or infinity.
        drifted: Whether that rise is far off, and only up the side of a valley that it has left.
        fall: The deepest fall, as a negative change.
        scatter: The most by which values have contradicted the slopes.
        probes: How many were made.
        blocked: Whether one showed no change only because it was bent.
    """

    length: Array
    level: Array
    rise: Array
    power: Array
    drifted: Array
    fall: Array
    scatter: Array
    probes: Array
    blocked: Array

    @staticmethod
    def begin(length: Array) -> "Scan":
        zero, no = jnp.zeros_like(length), jnp.zeros_like(length, bool)
        return Scan(length, zero, zero + jnp.inf, zero, no, zero, zero, jnp.int32(0), no)


def has_power(measured: Array, power: int) -> Array:
    return jnp.abs(measured - power) < 0.5


def observe(
    scan: Scan, probe: Probe, expected: Array, worthwhile: Array, excusable: Array, eps: float
) -> tuple[Scan, Array, Array]:
    """Take in a probe. Also says whether it is the lowest point yet, and whether the scan is over.

    The derivatives foretell a change at the `expected` length. A fall counts if it is
    `worthwhile`. A contradiction of them up to `excusable` may be the function's own noise.
    """
    (change, here, there, noise, bent, singular, regained), length = probe, scan.length
    finite = jnp.isfinite(change)
    # Without a hill between them, the change lies between what the two slopes predict.
    beyond = jnp.maximum(change - jnp.maximum(here, there), jnp.minimum(here, there) - change)
    # A change that either slope accounts for is real, even if the other is wrong, as on a kink.
    contradicts = finite & (length <= SHORT) & (beyond > jnp.maximum(noise, jnp.abs(change) / 8))
    scatter = jnp.where(contradicts, probe.mismatch(), 0)
    least = jnp.maximum(noise, worthwhile)
    falls = (change < scan.fall - least) & ~(contradicts & (scatter <= excusable))

    # Where the slope promises a gain, one may hide before any probe that did not fall.
    bend = change - here
    power = (there - here) / bend
    parabola = has_power(power, 2) & (-here <= 2 * jnp.sqrt(noise) * jnp.sqrt(bend))
    hides = (-here > 2 * least) & ((there > noise) | (change > noise) | contradicts)
    rises = ~falls & ((change > VISIBLE * noise) | hides)
    gentle = rises & (parabola | (-here <= 8 * least))
    gentle &= (change <= _GENTLE * noise) | (length <= eps)

    level, rise = jnp.where(rises, scan.level, length), jnp.where(rises, length, scan.rise)
    enclosed = jnp.isfinite(rise)
    growth = jnp.where(length < SHORT / 16, 16 * length, 4 * length)
    growth = jnp.where(length < _FAR, growth, _FAR * length)
    # From a steep rise, back to where it would be the one aimed for: at once if f is a parabola or
    # a quartic, else as if it were the latter, but not too far.
    shrink = jnp.sqrt(jnp.maximum(AIMED_RISE * noise, -here) / jnp.abs(change))
    shrink = jnp.fmin(jnp.where(parabola, shrink, jnp.sqrt(shrink)), 0.25)
    shrink = jnp.fmax(shrink, jnp.where(parabola | has_power(power, 4), eps, 1 / _FAR))
    between = jnp.where(level > 0, rise * jnp.sqrt(level / rise), length * shrink)

    # After a fall it goes on while the slope holds, which it does not on a parabola.
    spent = enclosed | (there > jnp.where(scan.fall < 0, 0, jnp.minimum(here, 0) / 8))
    endless = ~enclosed & (length >= jnp.maximum(expected, _FAR))
    over = jnp.where(falls, spent, (scan.fall < 0) | gentle | endless)
    over |= (rise <= level * (1 + eps ** (1 / 3))) | (scan.probes >= _MOST_PROBES)
    power = jnp.where(finite, jnp.where(gentle & ~(singular | bent), jnp.abs(power), 0), -1)
    drifted = (length > 1) & (change > VISIBLE * noise) & (regained > change / 8)
    after = Scan(
        jnp.where(enclosed, between, growth),
        level,
        rise,
        jnp.where(rises, power, scan.power),
        jnp.where(rises, drifted, scan.drifted),
        jnp.where(falls, change, scan.fall),
        jnp.maximum(scan.scatter, scatter),
        scan.probes + 1,
        scan.blocked | (bent & ~rises),
    )
    return after, falls, over
