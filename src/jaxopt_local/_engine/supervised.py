"""The default stopping rule of gradient methods: watch for a halt, then audit the point."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._parts import control
from .._parts.problem import Problem
from .._parts.protocol import Method, Point, Step
from .._parts.status import Status, code, first_of, is_running
from .._parts.vectors import largest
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
    refusals: Array  # Audits that found a better point.
    refused_f: Array


class _State(NamedTuple):
    method: Any
    watch: _Watch
    audit: audit.Audit
    auditing: Array
    restarting: Array
    postponed: Array | None  # The trial of a method that the audit may not redirect.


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
        never, zero, no = jnp.asarray(jnp.inf, problem.dtype), jnp.int32(0), jnp.asarray(False)
        watch = _Watch(never, never, zero, zero, zero, never)
        postponed = None if self.method.safeguarded else first.trial
        return first._replace(
            state=_State(first.state, watch, audit.blank(problem), no, no, postponed)
        )

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        step = self._method_step(problem, state, current, point)
        bare = point.bare()
        iterate = control.select(step.accepted, bare, current)
        still = jnp.all(
            jnp.abs(problem.project(step.trial) - iterate.x) <= problem.tolerance(iterate.x)
        )
        watch = _watch(problem, state.watch, iterate, step.accepted, still)

        proven = step.exact & still
        status = first_of(
            (~jnp.isfinite(iterate.f), Status.NON_FINITE),
            (proven, Status.CONVERGED),
            otherwise=step.status,
        )
        state = state._replace(method=None, watch=watch, restarting=jnp.asarray(False))
        plain = (state, step.trial, step.accepted, status)
        # The audit only decides when to stop, so derivatives of the iterates do not pass it.
        inputs = lax.stop_gradient((iterate, bare))
        state, trial, accepted, status = control.cond(
            (state.auditing | self._has_halted(problem, watch)) & is_running(status),
            lambda: self._audit(problem, state, step, *inputs),
            lambda: plain,
        )
        return step._replace(
            state=state._replace(method=step.state), trial=trial, accepted=accepted, status=status
        )

    def _method_step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        """The method's step, or a stand-in while it is kept from seeing the point."""
        skip = state.auditing
        if self.method.safeguarded:
            current = current._replace(f=jnp.where(state.restarting, jnp.inf, current.f))
        else:
            skip |= ~jnp.isfinite(point.f)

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
            skip,
            lambda: typed(Step(state.method, (current.x + point.x) / 2, accepted=False)),
            lambda: typed(self.method.step(problem, state.method, current, point)),
        )

    def _has_halted(self, problem: Problem, watch: _Watch) -> Array:
        patience = _PATIENCE + min(problem.n, 50)
        if self.method.safeguarded:
            return (watch.still >= 1) | (watch.stale >= patience)
        wait = 1 << jnp.minimum(watch.refusals, 12)
        return (watch.still >= 3 * wait) | (watch.stale >= 4 * patience * wait)

    def _audit(
        self, problem: Problem, state: _State, step: Step, at: Point, point: Point
    ) -> tuple[_State, Array, Array, Array]:
        watch = state.watch
        # A method that was wrong before, or that halts on a rejected trial, gets a longer look.
        doubt = watch.refusals + (~step.accepted | (watch.still == 0)).astype(jnp.int32)
        most = jnp.where(doubt > 0, min(2 * problem.n, _MOST_PROBES), problem.n)
        probes = jnp.minimum(_FIRST_PROBES << jnp.minimum(doubt, 4), most).astype(jnp.int32)
        finding = control.select(
            state.auditing,
            audit.advance(problem, state.audit, at, point, watch.lowest_f),
            audit.begin(problem, at, probes),
        )
        gains, status = finding.gains, finding.status
        trial = audit.trial(problem, finding.audit, at)
        if state.postponed is None:
            trial = jnp.where(gains, point.x, trial)
            state = state._replace(restarting=gains)
        else:
            trial = jnp.where(gains, state.postponed, trial)
            state = state._replace(postponed=jnp.where(state.auditing, state.postponed, step.trial))
            status = first_of((gains & (at.f == watch.refused_f), Status.STALLED), otherwise=status)
        refused = watch._replace(
            stale=jnp.int32(0), still=jnp.int32(0), refusals=watch.refusals + 1, refused_f=at.f
        )
        state = state._replace(
            watch=control.select(gains, refused, watch), audit=finding.audit, auditing=~gains
        )
        return state, trial, step.accepted | finding.polishes, status


def _watch(
    problem: Problem, watch: _Watch, iterate: Point, accepted: Array, still: Array
) -> _Watch:
    gradient = largest(problem.projected_gradient(iterate.x, iterate.grad))
    lower = iterate.f < watch.lowest_f - problem.eps * jnp.abs(iterate.f)
    improved = lower | (gradient < watch.lowest_gradient)
    return watch._replace(
        lowest_f=jnp.where(lower, iterate.f, watch.lowest_f),
        # The record is for the gradient since f last fell.
        lowest_gradient=jnp.where(improved, gradient, watch.lowest_gradient),
        stale=jnp.where(improved, 0, watch.stale + accepted.astype(jnp.int32)),
        still=jnp.where(still, watch.still + 1, 0),
    )
