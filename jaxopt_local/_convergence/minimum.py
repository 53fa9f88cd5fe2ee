"""Is this point a minimum? The check for objectives, likelihoods and fits.

1. Measure the curvature along conjugate directions, which gives Newton's step and decrement.
2. Polish: take that step, unless it is negligible.
3. Confirm: one probe, far enough along every direction to raise f clear of its rounding, shows
   which curvatures hold there. If all do, and the decrement is within rounding, the region in
   which f cannot tell points apart holds a strict minimum.
4. Scan each other direction both ways, and let the values of f decide.

A fall in f that leaves more to gain is a refusal: the method goes on from the lower point.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._parts import control
from .._parts.equation_scales import magnitudes
from .._parts.linalg.conjugate import Basis
from .._parts.packed_loop import packed_while_loop
from .._parts.problem import Problem
from .._parts.protocol import Point
from .._parts.status import Status, code, first_of, is_running
from .._parts.vectors import dot, matvec, ratio
from . import line_scan, quadratic_model
from .check import Check, Memory, Oracle, Verdict
from .line_scan import Probe, Scan
from .lines import CONFIRM, NEWTON, Lines, is_mixture, lay_out, to_scan
from .quadratic_model import Newton, rounding, squared_terms

# Newton's step must shrink the squared decrement this much. At x⁴ or exp(−x) it does by 11 or 7.
_COLLAPSE = 16
# A method's own step understates its error, so that may be this many tolerances.
_SLACK = 16
# A tail is level this many times further on one side, and on the other steeper than a cubic.
_LOPSIDED, _TAIL_POWER = 32, 3.25
# f climbs out of a plateau with a higher power of the distance than out of any usual minimum.
_PLATEAU_POWER = 12
# A direction that rounding blurs by one part in this many is too coarse to trust.
_COARSE = 300
# Far from the point, rounding grows with x, and the curvature is only a rough guide to it.
_FAR_MARGIN = 8


class MinimumCheck(Check):
    """The check of a minimum.

    Attributes:
        dense: Whether to measure every direction, and not only those that products reveal.
        is_fit: Whether f is a sum of squares, whose Hessian is modelled by JᵀJ.
        supplied: Whether the user wrote the derivatives, so that values must bear them out.
    """

    dense: bool = True
    is_fit: bool = False
    supplied: bool = False

    def least_products(self, problem: Problem) -> int:
        return quadratic_model.least_products(problem, self.dense)

    def __call__(self, problem: Problem, oracle: Oracle, memory: Memory, at: Point) -> Verdict:
        basis, used = quadratic_model.measure(
            problem, oracle.products(at).matvec, at, self.dense, oracle.affordable_products()
        )
        halt = _Halt.of(self, problem, basis, at, oracle.f0, memory.reach)
        spent = oracle.setup + oracle.product_calls * used

        def goes_on(state: _State) -> Array:
            return ~state.over & (spent + (state.probes + 1) * oracle.calls <= oracle.budget)

        def probe(state: _State) -> _State:
            aimed = halt.trial(state)
            return halt.advance(state, aimed, oracle.evaluate(problem.project(aimed)))

        last = packed_while_loop(goes_on, probe, halt.begin(), problem.dtype)
        return Verdict(
            jnp.where(last.over, halt.verdict(last), code(Status.MAX_EVALS)),
            last.best if self.moves else at,
            spent + last.probes * oracle.calls,
            last.probes + (used if oracle.product_calls else min(oracle.setup, 1)),
            quadratic_model.as_curvature(basis),
        )


class _Findings(NamedTuple):
    """What the finished scans have shown."""

    failure: Array  # A status, if one is certain.
    scatter: Array  # The function's own noise, as measured.
    singular: Array  # Whether along some line it was no parabola, ...
    curved: Array  # ... and yet rose.
    rise: Array  # How far along the last scan f rose, ...
    power: Array  # ... and with what exponent.


class _State(NamedTuple):
    best: Point
    line: Array
    backwards: Array
    scan: Scan
    pending: Array  # The lines to scan.
    findings: _Findings
    polished: Array
    probes: Array
    refused: Array
    over: Array


class _Halt(NamedTuple):
    """All that is fixed during one check.

    Attributes:
        noise: The change in f that means nothing here.
        terms: See `squared_terms`.
        descent: How far f has fallen from the start.
        error: Newton's step, in tolerances.
        arrived: Whether that step is negligible beside the way that x has come, and one as short
            would bring f to zero.
    """

    check: MinimumCheck
    problem: Problem
    basis: Basis
    at: Point
    newton: Newton
    lines: Lines
    noise: Array
    terms: Array
    descent: Array
    error: Array
    arrived: Array

    @staticmethod
    def of(
        check: MinimumCheck, problem: Problem, basis: Basis, at: Point, f0: Array, reach: Array
    ) -> "_Halt":
        eps, newton = problem.eps, quadratic_model.newton(problem, basis, at)
        terms, descent = squared_terms(problem, basis, at.x), f0 - at.f
        error = jnp.max(jnp.abs(newton.step) / problem.tolerance(at.x))
        reach = jnp.maximum(reach, magnitudes(problem, at.x))
        arrived = jnp.all(jnp.abs(newton.step) <= eps**0.5 * reach)
        arrived &= jnp.abs(at.f) <= eps**0.5 * dot(
            jnp.abs(problem.projected_gradient(at.x, at.grad)), reach
        )
        noise = jnp.maximum(rounding(problem, terms, at.f), _floor(eps, at.f, descent, arrived))
        if not check.moves:
            # Such a method gets no last Newton step, so its own tolerance has to do.
            noise = jnp.maximum(noise, jnp.where(error <= _SLACK, eps * descent, 0))
        # JᵀJ has no second derivatives in it to cancel.
        soft = basis.is_below((_COARSE * eps) ** 2) if check.is_fit else basis.is_soft(eps)
        lines = lay_out(problem, basis, at, newton, noise, soft)
        return _Halt(
            check, problem, basis, at, newton, lines, noise, terms, descent, error, arrived
        )

    def excusable(self) -> Array:
        """The largest contradiction between values and slopes that may be noise."""
        eps, size = self.problem.eps, jnp.abs(self.at.f)
        if self.check.supplied:
            return eps**0.5 * jnp.maximum(size, self.descent)
        # What an inner solver at a loose tolerance leaves: a hundredth of f, or of its terms.
        return jnp.maximum(jnp.maximum(size / 100, self.terms / eps / 100**2), self.descent / 1000)

    def worthwhile(self) -> Array:
        """Along a kink, gains far below the promise and in the last digits of f never end."""
        return jnp.minimum(self.newton.gain / 1000, self.problem.eps**0.5 * jnp.abs(self.at.f))

    def begin(self) -> _State:
        zero, no = jnp.zeros_like(self.noise), jnp.asarray(False)
        polishes = self.newton.gain > self.noise
        if self.check.moves:
            # A flat direction is measured well only where the gradient is at its rounding.
            soft = jnp.any(self.basis.is_soft(self.problem.eps) & self.basis.is_present())
            polishes |= (self.error > 1) | (soft & (self.error > 0) & (not self.check.is_fit))
        line = jnp.where(polishes, NEWTON, jnp.int32(CONFIRM))
        certain = no
        if self.check.is_fit and self.check.dense and not self.check.supplied:
            # With small residuals JᵀJ is the Hessian, so a negligible step needs no confirming.
            whole = self.problem.trivial_cost
            small = self.problem.eps**0.5 * self.descent if whole is None else whole / 10
            certain = (self.at.f < small) & ~polishes & (self.error <= 1)
            certain &= jnp.all((self.lines.response != 0) | ~self.basis.is_present())
        return _State(
            self.at, line, no, Scan.begin(self.lines.expected[line]), self.lines.sizes < 0,
            _Findings(code(Status.RUNNING), zero, no, no, zero, zero), no, jnp.int32(0), no, certain,
        )  # fmt: skip

    def trial(self, state: _State) -> Array:
        share = ratio(state.scan.length, self.lines.sizes[state.line])
        origin = jnp.where(state.polished, state.best.x, self.at.x)
        return (
            origin + jnp.where(state.backwards, -share, share) * self.lines.directions[state.line]
        )

    def advance(self, state: _State, aimed: Array, point: Point) -> _State:
        problem, basis, lines, line = self.problem, self.basis, self.lines, state.line
        origin = control.select(state.polished, _plain(state.best), _plain(self.at))
        finite, move = jnp.isfinite(point.f), point.x - origin.x
        terms = squared_terms(problem, basis, point.x)
        added = jnp.maximum(rounding(problem, terms, origin.f) - self.noise, 0)
        probe = Probe(
            point.f - origin.f,
            dot(origin.grad, move),
            jnp.where(finite, dot(point.grad, move), 0),
            jnp.maximum(self.noise, state.findings.scatter) + _FAR_MARGIN * added,
            problem.box is not None and jnp.any(point.x != aimed),
        )
        confirming = line == CONFIRM
        slopes = matvec(basis.rows, point.grad - jnp.where(confirming, origin.grad, 0))
        trying = (line == NEWTON) & (state.scan.probes == 0)
        collapses, suffices = self.after_newton_step(point, probe, slopes, terms)
        polished = trying & collapses & self.check.moves

        holds = finite & (jnp.abs(slopes - lines.response) < jnp.abs(lines.response) / 2)
        if self.check.supplied:
            holds &= probe.mismatch() <= jnp.abs(probe.change) / 4
        pending = jnp.where(
            line <= CONFIRM,
            to_scan(lines, basis.is_present() & ~(holds & confirming)),
            state.pending,
        )

        scan, falls, ended = line_scan.observe(
            state.scan,
            probe,
            lines.expected[line],
            self.worthwhile(),
            self.excusable(),
            problem.eps,
        )
        confirms = polished | (trying & (self.newton.gain <= self.noise) & ~falls)
        scanned = ended & ~confirming & ~confirms
        findings, again, wrong = self.after_scan(state, scan, probe)
        # A gain that only brings x nearer to a wall of NaN is no reason to go on.
        walled = (
            falls
            & (scan.power < 0)
            & jnp.all(jnp.abs(move) <= _SLACK * problem.tolerance(origin.x))
        )
        findings = findings._replace(
            failure=first_of((walled, Status.NON_FINITE), otherwise=findings.failure)
        )
        # The scans start from the point that was measured, so a polished one is measured anew.
        refused = (scanned & (scan.fall < 0) & ~walled) | (polished & ~suffices)
        refused |= confirming & state.polished & jnp.any(pending)

        leaves = confirming | (scanned & ((line == NEWTON) | (state.backwards & ~again)))
        index = jnp.arange(len(pending), dtype=jnp.int32)
        wanted = pending & (index > line) & (~is_mixture(lines) | findings.singular)
        following = jnp.min(jnp.where(wanted, index, len(index)))
        line = jnp.where(confirms, CONFIRM, jnp.where(leaves, following, line))
        length = lines.expected.at[line].get(mode="clip")
        # A scan comes from a short length, so as to leap over nothing.
        short = jnp.where(
            (length > 0) & (length < line_scan.SHORT / 2), length, line_scan.SHORT / 2
        )
        fresh = Scan.begin(jnp.where(confirms, length, short))
        return _State(
            control.select(polished | (falls & ~confirming), point, state.best),
            line,
            jnp.where(scanned, ~(leaves | again), state.backwards),
            control.select(confirms | confirming | scanned, fresh, scan),
            pending,
            control.select(scanned, findings, state.findings),
            state.polished | polished,
            state.probes + 1,
            refused,
            refused | (scanned & (wrong | walled)) | (line == len(index)),
        )

    def after_newton_step(
        self, point: Point, probe: Probe, slopes: Array, terms: Array
    ) -> tuple[Array, Array]:
        """Whether the step has collapsed the decrement, and whether it leaves nothing to gain."""
        problem, newton = self.problem, self.newton
        left = (
            jnp.sum(
                jnp.where(newton.gains > 0, slopes * (slopes / jnp.abs(self.basis.curvatures)), 0)
            )
            / 2
        )
        collapses = (_COLLAPSE * left < newton.gain) & (probe.change <= probe.noise)
        floor = _floor(problem.eps, point.f, self.descent, self.arrived)
        suffices = left <= jnp.maximum(rounding(problem, terms, point.f), floor)
        # Or Newton's method converges so fast that it has brought x within the tolerance.
        suffices |= left * jnp.maximum(self.error**2, problem.eps**-0.6) <= newton.gain
        if not self.check.dense:
            # Products reveal only the directions that mattered at the old point.
            suffices &= probe.change >= -probe.noise
        return collapses, suffices

    def after_scan(self, state: _State, scan: Scan, probe: Probe) -> tuple[_Findings, Array, Array]:
        """What it adds; whether to redo its line with more noise; whether the gradient is wrong."""
        old, on_newton = state.findings, state.line == NEWTON
        # A promise of the derivatives that values contradict is within the noise by that fact.
        scatter = jnp.maximum(2 * scan.scatter, jnp.where(on_newton, self.newton.gain, 0))
        contradicted = (scan.scatter > 0) & (scan.fall == 0)
        noisy = contradicted & (scatter <= self.excusable())
        wrong = contradicted & ~noisy & self.check.supplied

        # The first side is downhill. A real slope with no gain along it is a kink or a crevice,
        # unless JᵀJ has only missed a curvature, or the kink is in the one variable that there is.
        broken = self.lines.promises[state.line] & ~state.backwards & ~(noisy | probe.bent)
        broken &= (old.scatter == 0) | (self.newton.gain > old.scatter)
        broken &= ~((jnp.abs(scan.power - 2) < 0.5) & self.check.is_fit)
        broken &= ~((jnp.abs(scan.power - 1) < 0.5) & (self.problem.n == 1))

        rise = jnp.where(probe.bent, jnp.nan, scan.rise)
        tail = (old.rise > _LOPSIDED * rise) & (scan.power > _TAIL_POWER)
        tail |= (rise > _LOPSIDED * old.rise) & (old.power > _TAIL_POWER)
        plateau = (jnp.maximum(scan.power, old.power) > _PLATEAU_POWER) & ~jnp.isnan(
            rise + old.rise
        )
        both_sides, parabola = state.backwards & ~noisy, jnp.abs(scan.power - 2) < 0.5
        # Far enough out a valley is level to rounding, and only the way that x came tells.
        ends = (jnp.isfinite(rise) & ~parabola) | (
            jnp.isfinite(old.rise) & ~(jnp.abs(old.power - 2) < 0.5)
        )
        runaway = (self.lines.outward[state.line] & ends) | self.lines.evaporated[state.line]
        tail |= runaway & ((self.at.f > _COLLAPSE * probe.noise) | (not self.check.is_fit))
        failure = first_of(
            (both_sides & tail, Status.NO_MINIMUM),
            (~is_running(old.failure), old.failure),
            (broken & (scan.power < 0), Status.NON_FINITE),
            (wrong | broken | (both_sides & plateau), Status.STALLED),
        )
        scatter = jnp.where(noisy, jnp.maximum(scatter, 2 * probe.noise), old.scatter)
        singular = old.singular | ~(parabola | on_newton)
        findings = _Findings(
            failure, scatter, singular, old.curved | (both_sides & ends), rise, scan.power
        )
        return findings, noisy & ~on_newton, wrong

    def verdict(self, state: _State) -> Array:
        problem, basis, eps, f = self.problem, self.basis, self.problem.eps, state.best.f
        singular = state.findings.singular
        # Rounding x alone moves f in its third digit, and some direction has few digits too.
        blurred = (eps * self.terms > jnp.abs(f) / 1000) & (
            _floor(eps, f, self.descent, self.arrived) == 0
        )
        coarse = jnp.any((basis.curvatures != 0) & basis.is_below((_COARSE * eps) ** 2))
        # Or x has run so far that its rounding hides as much as the whole descent's does.
        lost = singular & (self.terms > 100 * squared_terms(problem, basis, problem.x0))
        lost &= self.terms > self.descent
        # A model that has left the data has no effect to speak of, and a plateau for its cost.
        adrift = state.findings.curved | (singular & jnp.all(basis.lengths == 0))
        adrift &= (self.terms < eps * f / 10) & self.check.is_fit
        return first_of(
            (state.refused, Status.RUNNING),
            (adrift, Status.STALLED),
            (~is_running(state.findings.failure), state.findings.failure),
            (blurred & (coarse | lost), Status.UNRESOLVED),
            (state.polished | (self.error <= _SLACK), Status.CONVERGED),
            otherwise=Status.PRECISION_LIMIT,
        )


def _floor(eps: float, f: Array, descent: Array, arrived: Array) -> Array:
    """Where x and f both tend to zero they never round, so the way that they came sets a floor."""
    return jnp.where(arrived & (jnp.abs(f) <= eps**2 * descent), 4 * jnp.abs(f), 0)


def _plain(point: Point) -> Any:
    return Point(point.x, point.f, point.f, point.grad)
