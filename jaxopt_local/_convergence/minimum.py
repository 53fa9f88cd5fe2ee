"""Is this point a minimum? The check for objectives, likelihoods and fits.

If f is quadratic in every direction and Newton's step gains nothing, it is. Anything else is
settled by a restart from beside the point. If that ends no lower, the worst direction names the
status.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import control
from .._linalg.vectors import dot, matvec
from .._protocol.method import Curvature, Point
from .._protocol.problem import Problem
from .._protocol.status import Status, first_of
from .bracket import LEVEL, ONE_SIDED, QUADRATIC, SOFT, Frame
from .check import Check, LastCheck, Oracle, Verdict
from .halt import Halt
from .rounding import CLEAR
from .survey import Survey, survey


class Evidence(NamedTuple):
    """What a survey amounts to."""

    noise: Array  # The rounding of f.
    reached: Array  # The last probe's f, but no higher than the point's nor much lower.
    gain: Array  # The decrease that Newton's step predicts, gᵀH⁻¹g / 2.
    next_gain: Array  # The same at the end of that step.
    quadratic: Array  # Whether f is quadratic in every direction.
    converged: Array  # The gain is within rounding, or the step is short and leaves no more.
    status: Array  # That of the point, if no lower one is to be found.


class MinimumCheck(Check):
    """The check of a minimum."""

    is_fit: bool = False  # Whether f is a sum of squares.
    suspect: bool = False  # Whether the derivatives are the user's, or differences: maybe wrong.
    informs: bool = False  # Whether the method goes on with the curvature that it has measured.
    by_units: bool = False  # Whether it takes only units from that, and no directions.

    def __call__(self, problem: Problem, oracle: Oracle, last: LastCheck, at: Point) -> Verdict:
        halt = Halt.of(problem, at, oracle.f0, self.suspect)
        found = survey(halt, oracle)
        evidence = self._weigh(halt, found)
        if oracle.doubtful is not None:
            failure = (oracle.doubtful & _has_degenerated(halt, found), Status.NO_MINIMUM)
            evidence = evidence._replace(status=first_of(failure, otherwise=evidence.status))
        pending = jnp.where(evidence.converged, jnp.inf, evidence.gain)
        if self.moves:
            status, point, trial = _by_restart(halt, found.probe, pending, evidence, last)
        else:
            status, point, trial = _in_place(halt, found.probe, evidence), at, None
        underflows, unresolved = self._beyond_dtype(halt, evidence)
        negative = not self.is_fit and at.f < 0
        status = first_of(
            (found.unfinished, Status.MAX_EVALS),
            (underflows, Status.NO_MINIMUM),
            (unresolved, first_of((negative, Status.UNBOUNDED), otherwise=Status.UNRESOLVED)),
            otherwise=status,
        )
        probes = found.evaluations
        curvature = _curvature(halt, found, self.by_units) if self.informs else None
        return Verdict(
            status, point, oracle.calls_for(probes), probes, curvature, trial, evidence.reached,
            pending, fallback=evidence.status,
        )  # fmt: skip

    def _weigh(self, halt: Halt, found: Survey) -> Evidence:
        problem, at, frame, eps = halt.problem, halt.at, found.frame, halt.problem.eps
        noise, quadratic = found.noise, frame.worst == QUADRATIC
        slopes = jnp.where(frame.quadratic, matvec(frame.rows, found.probe.grad), 0)
        gain, next_gain = frame.gain, dot(slopes, slopes) / 2
        # A large variable may be mostly an offset, so beyond one its tolerance is absolute.
        limit = jnp.clip(16 * eps**0.5, 400 * eps * halt.sizes, 16 * eps**0.5 * halt.sizes)
        if not self.moves:
            limit = problem.tolerance(at.x, 16)
        gain_ends = jnp.minimum(next_gain, gain) <= noise + halt.floor + eps**0.5 * gain
        short = jnp.all(jnp.abs(frame.newton) <= limit)
        converged = frame.rounded | (short & gain_ends)
        # A fit whose cost is level in every direction has a model that has left the data.
        on_plateau = self.is_fit and (frame.worst == LEVEL) & ~jnp.any(frame.quadratic) & (at.f > 0)
        # An inner solver's tolerance may keep the values from showing a small gain.
        noisy = self.is_fit and not self.suspect and quadratic & (gain <= at.f / 100)
        small_change = halt.small_change(noise)
        reached = jnp.clip(found.probe.f, at.f - small_change, at.f)
        # In a curved valley some gain always remains. It must leave f's leading digits alone.
        settled = converged | (gain <= jnp.minimum(eps**-0.25 * noise, halt.height / 10_000))
        status = first_of(
            (on_plateau, Status.STALLED),
            (settled & (frame.worst <= SOFT), Status.CONVERGED),
            (noisy, Status.PRECISION_LIMIT),
            (self._is_on_tail(frame, halt.height, gain), Status.NO_MINIMUM),
            # An exact fit with redundant parameters still falls along many directions.
            (halt.has_vanished(small_change), Status.CONVERGED),
            otherwise=Status.STALLED,
        )
        return Evidence(noise, reached, gain, next_gain, quadratic, converged, status)

    def _is_on_tail(self, frame: Frame, height: Array, gain: Array) -> Array:
        """Whether f only levels off along some direction, as exp(−x) does.

        So does a network's loss along a saturated unit. That is let pass if most directions are
        not quadratic, and the `gain` in the others is a large share of |f|, the `height`.
        """
        if self.is_fit:
            return frame.worst == ONE_SIDED
        share = gain.dtype.type(3 / len(frame.quadratic))
        majority = jnp.sum(jnp.where(frame.quadratic, -share, share))
        return (frame.worst == ONE_SIDED) & (height >= majority * gain)

    def _beyond_dtype(self, halt: Halt, evidence: Evidence) -> tuple[Array, Array]:
        """Whether f is about to underflow, and whether x has run so far that rounding hides f."""
        eps, f, scale = halt.problem.eps, halt.at.f, halt.scale
        least = jnp.minimum(halt.negligible, jnp.finfo(f.dtype).tiny ** 0.5)
        underflows = (halt.floor < f) & (f < least)  # Positive, and not converging to zero.
        share = jnp.where(evidence.quadratic, f.dtype.type(1e-3), min(eps**0.4, 1e-3))
        return underflows, (evidence.noise > share * scale) & jnp.any(halt.sizes == halt.extent)


def _has_degenerated(halt: Halt, found: Survey) -> Array:
    """For a curve that is `Oracle.doubtful`: whether it has saturated, and so has no minimum.

    Any shape but a parabola says so, with one exception. Two rates that merge also lose rank, at a
    true minimum. So a level direction is allowed if the fit beats a constant's by far more than
    the rounding of f, which is large where large terms cancel.
    """
    worst, margin = found.frame.worst, found.noise * halt.problem.eps**-0.75
    return worst > jnp.where(halt.at.f + margin < halt.scale, LEVEL, QUADRATIC)


def _by_restart(
    halt: Halt, probe: Point, pending: Array, evidence: Evidence, last: LastCheck
) -> tuple[Array, Point, Array]:
    """The status, the point to answer with, and where a restart begins.

    `pending` is the gain of Newton's step, or infinity if that has converged.
    """
    at, (noise, reached, gain, next_gain, quadratic, converged, fallback) = halt.at, evidence
    margin = CLEAR * noise + jnp.where(converged, halt.floor, 0)
    # Where f is quadratic, the gradients are trusted even if noise ranks the last point lower.
    allowed = margin + jnp.where(quadratic, halt.slack, 0)
    higher = at.f > last.f + allowed
    # Elsewhere a lower probe is no progress until the method follows it, or it would creep on.
    lowest = jnp.where(quadratic, reached, at.f)
    # Where values are too noisy to show progress, a fourfold fall in the gain still does.
    progress = (lowest < last.reached - margin) | (4 * pending < last.gain)
    status = first_of(
        (higher, last.status),
        (quadratic & converged, Status.CONVERGED),
        (progress, Status.RUNNING),
        # A restart goes further out along a tail, from where it is harder to see.
        (last.status == int(Status.NO_MINIMUM), Status.NO_MINIMUM),
        otherwise=fallback,
    )
    usable = probe.f < jnp.where(quadratic, at.f + allowed, jnp.inf)
    point = control.select(quadratic & usable & (next_gain < gain), probe, at)
    point = control.select(jnp.where(quadratic, higher, at.f >= last.f), last.point, point)
    return status, point, jnp.where(usable, probe.x, at.x)


def _in_place(halt: Halt, probe: Point, evidence: Evidence) -> Array:
    """For a method that keeps to its own path, the probe has to stand in for a restart."""
    falls = ~evidence.quadratic & (probe.f < halt.at.f - CLEAR * evidence.noise - halt.floor)
    doubted = falls | (evidence.status == int(Status.STALLED))
    return first_of((doubted, Status.RUNNING), otherwise=evidence.status)


def _curvature(halt: Halt, found: Survey, by_units: bool) -> Curvature:
    # The units are 1/√Hᵢᵢ. For a variable whose effect on f is within rounding they would be so
    # large that rounding could carry it off, so they are guessed from its size.
    lengths, noise = found.frame.lengths, found.noise
    visible = (lengths * halt.sizes) ** 2 > noise
    guess = halt.sizes / jnp.sqrt(halt.scale + noise)
    if by_units:
        # On a slope its size may be far below its scale. The stride that showed the slope is not.
        guess = jnp.maximum(guess, jnp.max(jnp.abs(found.frame.rows), axis=0))
    units = jnp.where(visible, 1 / lengths, guess)
    return Curvature(units, found.frame.rows / units[None, :] if found.krylov is None else None)
