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
from .bracket import Frame
from .check import Check, LastCheck, Oracle, Verdict
from .halt import Halt
from .rounding import CLEAR
from .shapes import LEVEL, ONE_SIDED, QUADRATIC, SOFT
from .survey import Survey, survey


class Evidence(NamedTuple):
    """What a survey amounts to.

    Attributes:
        noise: The rounding of f, ...
        slight: ... and a change in it that keeps half of its digits.
        gain: What Newton's step promises, ...
        left: ... and what it would promise after it is taken.
        regular: Whether f is quadratic in every direction.
        converged: Whether the step gains nothing, or is short and leaves nothing.
        status: That of the point, if no lower one is to be found.
    """

    noise: Array
    slight: Array
    gain: Array
    left: Array
    regular: Array
    converged: Array
    status: Array


class MinimumCheck(Check):
    """The check of a minimum.

    Attributes:
        is_fit: Whether f is a sum of squares.
        suspect: Whether the derivatives are the user's, or differences, and so may be wrong.
        by_units: Whether the method takes only the variables' units from it, and no directions.
    """

    is_fit: bool = False
    suspect: bool = False
    by_units: bool = False

    def __call__(self, problem: Problem, oracle: Oracle, last: LastCheck, at: Point) -> Verdict:
        halt = Halt.of(problem, at, oracle.f0, self.suspect)
        found = survey(halt, oracle)
        evidence = self.weigh(halt, found)
        reached = jnp.clip(found.probe.f, at.f - evidence.slight, at.f)
        if oracle.doubtful is not None:
            failure = (oracle.doubtful & _has_degenerated(halt, found), Status.NO_MINIMUM)
            evidence = evidence._replace(status=first_of(failure, otherwise=evidence.status))
        pending = jnp.where(evidence.converged, jnp.inf, evidence.gain)
        if self.moves:
            status, point, trial = _by_restart(halt, found.probe, reached, pending, evidence, last)
        else:
            status, point, trial = _in_place(halt, found.probe, evidence), at, None
        faded, blurred = self._limits(halt, evidence)
        status = first_of(
            (~found.complete, Status.MAX_EVALS),
            (faded, Status.NO_MINIMUM),
            (blurred, first_of((at.f < 0, Status.UNBOUNDED), otherwise=Status.UNRESOLVED)),
            otherwise=status,
        )
        probes, curvature = found.evaluations, _curvature(halt, found, self.by_units)
        return Verdict(
            status, point, probes * oracle.calls, probes, curvature, trial, reached, pending,
            fallback=evidence.status,
        )  # fmt: skip

    def weigh(self, halt: Halt, found: Survey) -> Evidence:
        problem, at, frame, eps = halt.problem, halt.at, found.frame, halt.problem.eps
        noise, regular = found.noise, frame.worst == QUADRATIC
        slopes = jnp.where(frame.firm, matvec(frame.rows, found.probe.grad), 0)
        gain, left = dot(frame.newton, at.grad) / -2, dot(slopes, slopes) / 2
        # A large variable may be mostly an offset, so beyond one its tolerance is absolute.
        limit = 16 * eps**0.5 * jnp.minimum(halt.sizes, 1) + 400 * eps * halt.sizes
        if not self.moves:
            limit = problem.tolerance(at.x, 16)
        collapses = jnp.minimum(left, gain) <= noise + halt.floor + eps**0.5 * gain
        converged = ~frame.gains | (jnp.all(jnp.abs(frame.newton) <= limit) & collapses)
        # A model that has left the data has no effect anywhere, and a plateau for its cost.
        adrift = self.is_fit and (frame.worst == LEVEL) & ~jnp.any(frame.firm) & (at.f > 0)
        # An inner solver's tolerance may keep the values from showing a small gain.
        noisy = self.is_fit and not self.suspect and regular & (gain <= at.f / 100)
        # An exact fit with spare parameters falls in many directions, but has nowhere left to go.
        slight, height = noise * (eps**-0.5 / 10), at.f if self.is_fit else jnp.abs(at.f)
        vanished = height < jnp.minimum(slight, halt.negligible * eps**-0.5)
        # In a curved valley a step promises a little, which must not touch f's leading digits.
        settled = converged | (gain <= jnp.minimum(eps**-0.25 * noise, height / 10_000))
        status = first_of(
            (adrift, Status.STALLED),
            (settled & (frame.worst <= SOFT), Status.CONVERGED),
            (noisy, Status.PRECISION_LIMIT),
            (self._is_on_tail(frame, height, gain), Status.NO_MINIMUM),
            (vanished, Status.CONVERGED),
            otherwise=Status.STALLED,
        )
        return Evidence(noise, slight, gain, left, regular, converged, status)

    def _is_on_tail(self, frame: Frame, height: Array, gain: Array) -> Array:
        """A saturated unit is none, if most directions are spare and the firm ones explain f."""
        if self.is_fit:
            return frame.worst == ONE_SIDED
        share = gain.dtype.type(3 / len(frame.firm))
        spare = jnp.sum(jnp.where(frame.firm, -share, share))
        return (frame.worst == ONE_SIDED) & (height >= spare * gain)

    def _limits(self, halt: Halt, evidence: Evidence) -> tuple[Array, Array]:
        """Whether f is fading into underflow, and whether x has run so far that it blurs f."""
        eps, f, scale = halt.problem.eps, halt.at.f, halt.scale
        least = jnp.minimum(halt.negligible, jnp.finfo(f.dtype).tiny ** 0.5)
        faded = (f > 0) & (f < least) & (halt.floor == 0)
        share = jnp.where(evidence.regular, f.dtype.type(1e-3), min(eps**0.4, 1e-3))
        return faded, (evidence.noise > share * scale) & jnp.any(halt.outward != 0)


def _has_degenerated(halt: Halt, found: Survey) -> Array:
    """For a doubtful curve: whether it has saturated, so that f is level by rounding alone.

    Two rates that merge also lose rank, at a true minimum. But that leaves a straight valley, a
    better fit than a constant's, and no large terms that cancel.
    """
    worst, blur = found.frame.worst, found.noise * halt.problem.eps**-0.75
    return worst > jnp.where(halt.at.f + blur < halt.scale, LEVEL, QUADRATIC)


def _by_restart(
    halt: Halt, probe: Point, reached: Array, pending: Array, evidence: Evidence, last: LastCheck
) -> tuple[Array, Point, Array]:
    """The status, the point to answer with, and where a restart begins.

    `pending` is what Newton's step promises, or infinity if that has converged.
    """
    at, (noise, _, gain, left, regular, converged, own) = halt.at, evidence
    margin = CLEAR * noise + jnp.where(converged, halt.floor, 0)
    # A quadratic frame is evidence enough, even if noisy values rank the last point lower.
    allowed = margin + jnp.where(regular, halt.slack, 0)
    higher = at.f > last.f + allowed
    # A slight escape that the method cannot follow is no progress, or it would creep for ever.
    lowest = jnp.where(regular, reached, at.f)
    # Where values are too noisy to show it, Newton's steps still show progress.
    progress = (lowest < last.reached - margin) | (4 * pending < last.gain)
    status = first_of(
        (higher, last.status),
        (regular & converged, Status.CONVERGED),
        (progress, Status.RUNNING),
        otherwise=own,
    )
    usable = probe.f < jnp.where(regular, at.f + allowed, jnp.inf)
    point = control.select(regular & usable & (left < gain), probe, at)
    point = control.select(higher | (~regular & (at.f >= last.f)), last.point, point)
    return status, point, jnp.where(usable, probe.x, at.x)


def _in_place(halt: Halt, probe: Point, evidence: Evidence) -> Array:
    """For a method that keeps to its own path, the probe has to stand in for a restart."""
    falls = ~evidence.regular & (probe.f < halt.at.f - CLEAR * evidence.noise - halt.floor)
    doubted = falls | (evidence.status == int(Status.STALLED))
    return first_of((doubted, Status.RUNNING), otherwise=evidence.status)


def _curvature(halt: Halt, found: Survey, by_units: bool) -> Curvature:
    # A variable without a visible effect would get units in which rounding could carry it off.
    lengths, noise = found.frame.lengths, found.noise
    visible = (lengths * halt.sizes) ** 2 > noise
    guess = halt.sizes / jnp.sqrt(halt.scale + noise)
    if by_units:
        # On a slope it may be far below its scale, which the stride that showed the slope is not.
        guess = jnp.maximum(guess, jnp.max(jnp.abs(found.frame.rows), axis=0))
    units = jnp.where(visible, 1 / lengths, guess)
    return Curvature(units, found.frame.rows / units[None, :] if found.krylov is None else None)
