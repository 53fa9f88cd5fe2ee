"""Is this point a minimum? The check for objectives, likelihoods and fits.

1. Measure the curvature along conjugate directions, which gives Newton's step and decrement.
2. Polish: take that step, unless it is negligible.
3. Confirm: one probe, far enough along every direction to raise f clear of its rounding, shows
   which curvatures hold there. If all do, and the decrement is within rounding, the region in
   which f cannot tell points apart holds a strict minimum.
4. Scan each other direction both ways, and let the values of f decide. A soft one may be
   the tangent of a curve, so a probe along it is also corrected in the firm ones.

A fall in f that leaves more to gain is a refusal: the method goes on from the lower point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._jax import control
from .._jax.packed_loop import packed_while_loop
from .._linalg.vectors import dot, matmul, matvec, ratio, replaced_if
from .._protocol.equation_scales import magnitudes
from .._protocol.method import Point
from .._protocol.problem import Problem
from .._protocol.status import HALTED, Status, first_of, is_running
from . import line_scan, quadratic_model
from .check import Check, Memory, Oracle, Verdict
from .findings import Findings, failure, weigh
from .line_scan import SHORT, Probe, Scan
from .lines import CONFIRM, NEWTON, is_mixture, to_scan
from .quadratic_model import rounding, squared_terms, underflow
from .stationary_point import SLACK, Halt, examine

# Newton's step must shrink the squared decrement this much. At x⁴ or exp(−x) it does by 11 or 7.
_COLLAPSE = 16
# Far from the point, rounding grows with x, and the curvature is only a rough guide to it.
_FAR_MARGIN = 8
# A stride that f's noise has drowned is widened by this much at a time.
_WIDER = 16
# Lanes side by side wait through this many of another's refusals. A flat minimum takes a few.
_AWAITED = 4


class _State(NamedTuple):
    best: Point
    line: Array
    backwards: Array
    scan: Scan
    pending: Array  # The lines to scan.
    findings: Findings
    polished: Array
    probes: Array
    refused: Array
    by_model: Array  # Whether that was before any direction was scanned.
    over: Array
    detour: Array  # A point to try before the scans go on, ...
    detours: Array  # ... if any.


class MinimumCheck(Check):
    """The check of a minimum.

    Attributes:
        dense: Whether to measure every direction, and not only those that products reveal.
        is_fit: Whether f is a sum of squares.
        suspect: Whether the derivatives are the user's, or differences, and so may be wrong.
    """

    dense: bool = True
    is_fit: bool = False
    suspect: bool = False

    def least_products(self, problem: Problem) -> int:
        return quadratic_model.least_products(problem, self.dense)

    def __call__(self, problem: Problem, oracle: Oracle, memory: Memory, at: Point) -> Verdict:
        basis, used = quadratic_model.measure(
            problem, oracle.products(at).matvec, at, oracle.affordable_products(),
            dense=self.dense, semidefinite=self.is_fit,
        )  # fmt: skip
        halt = examine(
            problem, basis, at, oracle.f0, memory.reach,
            polishes=self.moves, is_fit=self.is_fit, suspect=self.suspect,
        )  # fmt: skip
        spent = oracle.setup + oracle.product_calls * used

        def waits(state: _State) -> Any:
            """In a batch the scans cost as much for one lane as for all, so all scan together."""
            if not control.is_side_by_side():
                return False
            again = control.in_any_lane(state.by_model & (memory.refusals < _AWAITED))
            return again & (state.line > CONFIRM) & ~_is_over(state)

        def goes_on(state: _State) -> Array:
            affordable = spent + (state.probes + 1) * oracle.calls <= oracle.budget
            return ~(_is_over(state) | waits(state)) & affordable

        def probe(state: _State) -> _State:
            aimed = _trial(halt, state)
            return self._advance(halt, state, aimed, oracle.evaluate(problem.project(aimed)))

        last = packed_while_loop(goes_on, probe, self._begin(halt, memory), problem.dtype)
        failed = failure(halt, last.findings, last.best.f)
        status = first_of(
            (waits(last), HALTED),
            (~_is_over(last), Status.MAX_EVALS),
            (last.refused, Status.RUNNING),
            (~is_running(failed), failed),
            (last.polished | (halt.error <= SLACK), Status.CONVERGED),
            otherwise=Status.PRECISION_LIMIT,
        )
        return Verdict(
            status,
            last.best if self.moves else at,
            spent + last.probes * oracle.calls,
            last.probes + (used if oracle.product_calls else min(oracle.setup, 1)),
            quadratic_model.as_curvature(problem, basis, at, halt.newton.faint),
            gain=halt.newton.gain,
        )

    def _can_bend(self, problem: Problem) -> bool:
        """Whether a probe may land elsewhere than it was aimed."""
        return problem.box is not None

    def _wants_polish(self, halt: Halt, memory: Memory) -> Array:
        """Whether to take Newton's step although its gain is within the noise."""
        # The floors of the noise excuse a gain, but are no reason not to take it.
        least = rounding(halt.problem, halt.terms, halt.at.f) - underflow(halt.problem)
        wanted = (halt.error > 1) | (halt.newton.gain > least)
        # The tolerance has a floor for variables that head for zero, which one that is tiny is not.
        shares = ratio(jnp.abs(halt.newton.step), jnp.abs(halt.at.x))
        wanted |= jnp.any((shares > halt.problem.eps**0.6) & (shares < SHORT))
        if not self.is_fit:
            # A flat direction is measured well only where the gradient is at its rounding.
            soft = halt.basis.is_soft(halt.problem.eps) & halt.basis.is_present()
            wanted |= jnp.any(soft) & (halt.error > 0)
        # Once the gradient is all rounding, each polish would only call for the next.
        in_vain = jnp.abs(halt.at.f - memory.f) <= halt.noise
        return wanted & ~(in_vain & (_COLLAPSE * halt.newton.gain >= memory.gain))

    def _begin(self, halt: Halt, memory: Memory) -> _State:
        polishes = halt.newton.gain > halt.noise
        if self.moves:
            polishes |= self._wants_polish(halt, memory)
        certain = no = jnp.asarray(False)
        if self.is_fit and self.dense and not self.suspect:
            certain = halt.is_close_fit() & ~polishes & (halt.error <= 1)
        line = jnp.where(polishes, NEWTON, jnp.int32(CONFIRM))
        return _State(
            best=halt.at,
            line=line,
            backwards=no,
            scan=Scan.begin(halt.lines.expected[line]),
            pending=jnp.zeros_like(halt.lines.promises),
            findings=Findings.blank(jnp.zeros_like(halt.noise)),
            polished=no,
            probes=jnp.int32(0),
            refused=no,
            by_model=no,
            over=certain,
            detour=halt.at.x,
            detours=no,
        )

    def _advance(self, halt: Halt, state: _State, aimed: Array, point: Point) -> _State:
        problem, lines, line = halt.problem, halt.lines, state.line
        origin = control.select(state.polished, state.best, halt.at)
        finite, move = jnp.isfinite(point.f), point.x - origin.x
        terms = squared_terms(problem, halt.basis, point.x)
        added = jnp.maximum(rounding(problem, terms, origin.f) - halt.noise, 0)
        trying, confirming = (line == NEWTON) & (state.scan.probes == 0), line == CONFIRM
        slopes = matvec(halt.basis.rows, point.grad - jnp.where(confirming, origin.grad, 0))
        corrections = jnp.where(lines.response != 0, slopes / halt.basis.curvatures, 0)
        probe = Probe(
            point.f - origin.f,
            dot(origin.grad, move),
            jnp.where(finite, dot(point.grad, move), 0),
            jnp.maximum(halt.noise, state.findings.scatter) + _FAR_MARGIN * added,
            self._can_bend(problem) and state.scan.blocked | jnp.any(point.x != aimed),
            _is_beside_zero(halt, state, point),
            dot(corrections, slopes) / 2,
        )

        # The probe may be Newton's step, or the confirming stride, ...
        collapses, suffices = self._after_newton_step(halt, point, probe, slopes, terms)
        polished = trying & collapses & self.moves
        doubtful, widens = _after_stride(halt, state.scan.length, probe, slopes, confirming)
        confirming &= ~widens
        pending = jnp.where(line <= CONFIRM, to_scan(lines, doubtful), state.pending)

        # ... or one of a scan, as Newton's step becomes if it fails.
        # Once the rounding of x has outgrown that of f, going further would only destroy x.
        expected = jnp.where(added > halt.noise, 0, lines.expected[line])
        scan, falls, ended = line_scan.observe(
            state.scan,
            probe,
            expected,
            halt.worthwhile(),
            halt.excusable(),
            problem.eps,
        )
        confirms = polished | widens | (trying & (halt.newton.gain <= halt.noise) & ~falls)
        # A gain that only brings x nearer to a wall of NaN is no reason to go on.
        walled = (scan.power < 0) & (falls | (~finite & (line == NEWTON)))
        walled &= jnp.all(jnp.abs(move) <= SLACK * problem.tolerance(origin.x))
        scanned = (ended | walled) & ~confirming & ~confirms
        findings, noisy, wrong = weigh(halt, state.findings, line, state.backwards, scan, probe)
        findings = findings._replace(
            failure=first_of((walled, Status.NON_FINITE), otherwise=findings.failure)
        )
        refused = (scanned & (scan.fall < 0) & ~walled) | (polished & ~suffices)
        # The scans start from the point that was measured, so a polished one is measured anew.
        refused |= confirming & state.polished & jnp.any(pending)

        # A line that has shown more noise than was allowed for is scanned again.
        leaves = confirming | (scanned & ((line == NEWTON) | (state.backwards & ~noisy)))
        index = jnp.arange(len(pending), dtype=jnp.int32)
        wanted = pending & (index > line) & (~is_mixture(lines) | findings.singular)
        following = jnp.min(jnp.where(wanted, index, len(index)))
        line = jnp.where(confirms, CONFIRM, jnp.where(leaves, following, line))
        length = lines.expected.at[line].get(mode="clip")
        length = jnp.where(widens, _WIDER * state.scan.length, length)
        # A scan comes from a short length, so as to leap over nothing. That along x itself visits
        # zero, where a lost well often lies; the others would land beside it, on rounding alone.
        short = jnp.where(line == len(index) - 1, SHORT / 2, jnp.full_like(length, 0.6 * SHORT))
        length = jnp.where(confirms | ((length > 0) & (length < short)), length, short)
        after = _State(
            state.best,
            line,
            jnp.where(scanned, ~(leaves | noisy), state.backwards),
            control.select(confirms | confirming | scanned, Scan.begin(length), scan),
            pending,
            control.select(scanned, findings, state.findings),
            state.polished | polished,
            state.probes + 1,
            refused,
            refused & (state.line <= CONFIRM),
            refused | (scanned & (wrong | walled)) | (line == len(index)),
            *_detour(halt, state, point, probe, corrections, refused | falls),
        )
        lower = probe.change < -probe.noise
        returned = state._replace(
            probes=after.probes,
            refused=lower,
            over=state.over | lower,
            detours=jnp.asarray(False),
        )
        improves = jnp.where(state.detours, lower, polished | (falls & (state.line != CONFIRM)))
        best = replaced_if(improves, point, state.best)
        return control.select(state.detours, returned, after)._replace(best=best)

    def _after_newton_step(
        self, halt: Halt, point: Point, probe: Probe, slopes: Array, terms: Array
    ) -> tuple[Array, Array]:
        """Whether the step has collapsed the decrement, and whether it leaves nothing to gain."""
        problem, newton = halt.problem, halt.newton
        gains = slopes * (slopes / jnp.abs(halt.basis.curvatures)) / 2
        left = jnp.sum(jnp.where(newton.gains > 0, gains, 0))
        collapses = (_COLLAPSE * left < newton.gain) & (probe.change <= probe.noise)
        vanishes = jnp.abs(point.f) <= problem.eps**0.5 * jnp.abs(halt.at.f)
        floor = jnp.where(vanishes, halt.floor(point.f), 0)
        suffices = left <= jnp.maximum(rounding(problem, terms, point.f), floor)
        # Or Newton's method converges so fast that it has brought x within the tolerance.
        suffices |= left * jnp.maximum(halt.error**2, problem.eps**-0.6) <= newton.gain
        if not self.dense:
            # Products reveal only the directions that mattered at the old point.
            suffices &= probe.change >= -probe.noise
        return collapses, suffices


def _after_stride(
    halt: Halt, length: Array, probe: Probe, slopes: Array, confirming: Array
) -> tuple[Array, Array]:
    """Which directions the confirming stride leaves in doubt, and whether to take a wider one.

    Where the slopes hold and only the value is off, f is noisier than its terms suggest. A
    wrong derivative would look the same, so one that is suspect gets no such allowance.
    """
    response = ratio(length, halt.lines.sizes[CONFIRM]) * halt.lines.response
    holds = confirming & (jnp.abs(slopes - response) < jnp.abs(response) / 2)
    absent = ~halt.basis.is_present()
    agrees = jnp.isfinite(probe.change) & (probe.mismatch() <= jnp.abs(probe.change) / 4)
    widens = confirming & ~agrees & jnp.all(holds | absent) & (probe.mismatch() <= halt.excusable())
    widens &= not halt.suspect
    return ~((holds & agrees) | absent), widens & (length > 0) & (_WIDER * length <= SHORT**2)


def _trial(halt: Halt, state: _State) -> Array:
    share = ratio(state.scan.length, halt.lines.sizes[state.line])
    origin = jnp.where(state.polished, state.best.x, halt.at.x)
    along = jnp.where(state.backwards, -share, share) * halt.lines.directions[state.line]
    return jnp.where(state.detours, state.detour, origin + along)


def _detour(
    halt: Halt, state: _State, point: Point, probe: Probe, corrections: Array, needless: Array
) -> tuple[Array, Array]:
    """Newton's step from a probe along the firm directions, and whether to try it.

    A saddle such as that of two equal terms of a mixture may fall only along a curve. A straight
    probe then rises, but by less than this step would take back.
    """
    net = probe.change - probe.regained
    promising = net < -jnp.maximum(2 * probe.noise, probe.change / 8)
    promising &= probe.change >= -probe.noise
    promising &= (halt.lines.soft | is_mixture(halt.lines))[state.line] & (state.scan.fall == 0)
    promising &= ~needless & (state.scan.length <= 1)
    return point.x - matmul(corrections, halt.basis.rows), promising


def _is_beside_zero(halt: Halt, state: _State, point: Point) -> Array:
    """A function of the direction of x is level along x, until it breaks up next to zero."""
    x = halt.at.x
    moving = jnp.abs(point.x - x) > state.scan.length / 10 * magnitudes(halt.problem, x)
    shrunk = jnp.all(~moving | (jnp.abs(point.x) < jnp.abs(x) / 64))
    return shrunk & (state.scan.level > SHORT) & (jnp.abs(halt.at.f) > underflow(halt.problem))


def _is_over(state: _State) -> Array:
    return state.over & ~state.detours
