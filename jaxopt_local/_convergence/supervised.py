"""The default stopping rule of gradient methods: watch for a halt, then audit the point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._parts import control
from .._parts.problem import Problem
from .._parts.protocol import Method, Point, Step
from .._parts.status import Status, code, first_of, is_running
from .._parts.vectors import everywhere, is_long, largest
from . import audit

_FIRST_PROBES = 10
_MOST_PROBES = 160
# Steps without a new lowest value or gradient before the method counts as stagnant.
_PATIENCE = 12


class _Watch(NamedTuple):
    lowest_f: Array
    lowest_gradient: Array
    stale: Array  # Steps since either of those improved.
    still: Array  # Negligible trials in a row.


class _Inquiry(NamedTuple):
    """What changes only during an audit."""

    audit: audit.Audit
    trial: Array
    status: Array
    phase: Array
    refusals: Array  # Audits that found a better point.
    refused_f: Array
    postponed: Array | None  # The trial of a method that the audit may not redirect.


class _State(NamedTuple):
    method: Any
    watch: _Watch
    inquiry: _Inquiry


_WATCHING, _AUDITING, _REFUSED, _POLISHED = range(4)


class Supervised(Method):
    """Runs a gradient method until it halts, and reports success only if an audit agrees.

    If the audit finds a better point, a safeguarded method restarts there. Any other method
    carries on as it was, and is watched more patiently.
    """

    method: Method

    @property
    def order(self) -> int:  # type: ignore[override]
        return self.method.order

    def max_products(self, n: int) -> int:
        return self.method.max_products(n)

    def report(self, problem: Problem, state: _State) -> dict[str, Array]:
        return self.method.report(problem, state.method)

    def init(self, problem: Problem) -> Step:
        first = self.method.init(problem)
        never, zero = jnp.asarray(jnp.inf, problem.dtype), jnp.int32(0)
        inquiry = _Inquiry(
            audit=audit.blank(problem),
            trial=first.trial,
            status=code(Status.RUNNING),
            phase=jnp.int32(_WATCHING),
            refusals=zero,
            refused_f=never,
            postponed=None if self.method.safeguarded else first.trial,
        )
        return first._replace(state=_State(first.state, _Watch(never, never, zero, zero), inquiry))

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        inquiry = state.inquiry
        auditing = inquiry.phase == _AUDITING
        step = self._method_step(problem, state, current, point)

        def iterate() -> Point:
            # Chosen anew at each use, so that no copy is made for a branch that is not taken.
            return control.select(step.accepted, point.bare(), current)

        def is_still() -> Array:
            x = iterate().x
            return jnp.abs(problem.project(step.trial) - x) <= problem.tolerance(x)

        still = everywhere(is_still)
        watch = _watch(
            problem, state.watch, iterate, step.accepted, still, inquiry.phase == _REFUSED
        )
        status = first_of(
            (~jnp.isfinite(iterate().f), Status.NON_FINITE),
            (auditing, Status.RUNNING),
            (step.exact & still, Status.CONVERGED),
            otherwise=step.status,
        )

        called = (auditing | self._has_halted(problem, watch, inquiry.refusals)) & is_running(
            status
        )
        fixed = lax.stop_gradient(problem)
        inquiry = control.update_if(
            called,
            lambda inquiry, inputs: self._audit(fixed, inquiry, *inputs),
            inquiry._replace(phase=jnp.where(auditing, inquiry.phase, _WATCHING)),
            (watch, step.accepted, step.trial, current, point.bare()),
        )
        return step._replace(
            state=_State(step.state, watch, inquiry),
            trial=jnp.where(called, inquiry.trial, step.trial),
            accepted=step.accepted | (inquiry.phase == _POLISHED),
            completed=step.accepted if step.completed is None else step.completed,
            status=jnp.where(called, inquiry.status, status),
            confirming=inquiry.phase == _AUDITING,
        )

    def _method_step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        """The method's step. It learns nothing from a probe, nor from a point it cannot handle."""
        phase = state.inquiry.phase
        if self.method.safeguarded:
            current = current._replace(f=jnp.where(phase == _REFUSED, jnp.inf, current.f))
            point = point._replace(f=jnp.where(phase == _AUDITING, jnp.inf, point.f))
            return self.method.step(problem, state.method, current, point)

        def typed(step: Step) -> Step:
            completed = step.accepted if step.completed is None else step.completed
            return Step(
                step.state,
                step.trial,
                accepted=jnp.asarray(step.accepted),
                completed=jnp.asarray(completed),
                status=code(step.status),
                exact=jnp.asarray(step.exact),
                products=jnp.asarray(step.products, jnp.int32),
                calls=jnp.asarray(step.calls).astype(jnp.int32),
            )

        return control.cond(
            (phase == _AUDITING) | ~jnp.isfinite(point.f),
            lambda: typed(Step(state.method, (current.x + point.x) / 2, accepted=False)),
            lambda: typed(self.method.step(problem, state.method, current, point)),
        )

    def _has_halted(self, problem: Problem, watch: _Watch, refusals: Array) -> Array:
        patience = _PATIENCE + min(problem.n, 50)
        if self.method.safeguarded:
            return (watch.still >= 1) | (watch.stale >= patience)
        wait = 1 << jnp.minimum(refusals, 12)
        return (watch.still >= 3 * wait) | (watch.stale >= 4 * patience * wait)

    def _audit(
        self,
        problem: Problem,
        inquiry: _Inquiry,
        watch: _Watch,
        accepted: Array,
        proposal: Array,
        current: Point,
        point: Point,
    ) -> _Inquiry:
        auditing, at = inquiry.phase == _AUDITING, control.select(accepted, point, current)
        # A method that was wrong before, or that halts on a rejected trial, gets a longer look.
        doubt = inquiry.refusals + (~accepted | (watch.still == 0)).astype(jnp.int32)
        most = jnp.where(doubt > 0, min(2 * problem.n, _MOST_PROBES), problem.n)
        probes = jnp.minimum(_FIRST_PROBES << jnp.minimum(doubt, 4), most).astype(jnp.int32)
        finding = control.cond(
            auditing,
            lambda: audit.advance(problem, inquiry.audit, at, point, watch.lowest_f),
            lambda: audit.begin(problem, at, probes),
        )
        gains, status, postponed = finding.gains, finding.status, inquiry.postponed
        if postponed is not None:
            postponed = jnp.where(auditing, postponed, proposal)
            status = first_of(
                (gains & (at.f == inquiry.refused_f), Status.STALLED), otherwise=status
            )
        resumed = point.x if postponed is None else postponed
        return _Inquiry(
            audit=finding.audit,
            trial=jnp.where(gains, resumed, audit.trial(problem, finding.audit, at)),
            status=status,
            phase=first_of((gains, _REFUSED), (finding.polishes, _POLISHED), otherwise=_AUDITING),
            refusals=inquiry.refusals + gains.astype(jnp.int32),
            refused_f=jnp.where(gains, at.f, inquiry.refused_f),
            postponed=postponed,
        )


def _watch(
    problem: Problem,
    watch: _Watch,
    iterate: Callable[[], Point],
    accepted: Array,
    still: Array,
    afresh: Array,
) -> _Watch:
    def steepness() -> Array:
        at = iterate()
        return largest(problem.projected_gradient(at.x, at.grad))

    f = iterate().f
    lower = f < watch.lowest_f - problem.eps * jnp.abs(f)
    matters = ~lower & accepted
    if is_long(problem.x0):
        gradient = control.rarely(matters, steepness, jnp.full_like(f, jnp.inf))
    else:
        gradient = jnp.where(matters, steepness(), jnp.inf)
    improved = lower | (gradient < watch.lowest_gradient) | afresh
    return _Watch(
        lowest_f=jnp.where(lower, f, watch.lowest_f),
        # The record is for the gradient since f last fell.
        lowest_gradient=jnp.where(improved, gradient, watch.lowest_gradient),
        stale=jnp.where(improved, 0, watch.stale + jnp.asarray(accepted, jnp.int32)),
        still=jnp.where(still, jnp.where(afresh, 0, watch.still) + 1, 0),
    )
