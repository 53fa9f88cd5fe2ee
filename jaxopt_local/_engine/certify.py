"""What follows a halt: the check, and then the end of the solve or its next round."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._convergence.check import LastCheck, Oracle, Verdict
from .._convergence.runaway import runaway_status
from .._jax import control
from .._protocol.status import FLED, HALTED, Status, first_of, is_running
from .carry import Carry, as_reported, cannot_afford, meets_gtol, recorded
from .task import Cost, Task

# Refusals before a solve counts as stalled. Newton's method needs a few dozen at the most.
_MOST_REFUSALS = 200
# The same where the check may not move the iterate, and f has not changed since the last refusal.
# The wait between checks then doubles each time, so few are needed.
_MOST_REFUSALS_WITHOUT_PROGRESS = 10


def is_halted(carry: Carry) -> Array:
    return carry.status <= HALTED


def certify(task: Task, carry: Carry) -> Carry:
    """For a method that has halted: the verdict on its iterate, or the state in which it goes on.

    In a batch it also runs for lanes that have not, and the caller discards what it makes of them.
    """
    task = task.posed(carry.state)
    assert task.check is not None
    carry = carry._replace(current=task.method._to_check(carry.state, carry.current))
    if task.stop.max_evals is None:
        return _after(task, carry, _verdict(task, carry, is_halted(carry), np.int32(2**31 - 1)))
    budget, cost = task.stop.max_evals - carry.nfev, _check_cost(task, carry)
    affords = budget >= cost.evaluation + cost.product * task.check.least_products(task.problem)

    def checked() -> Carry:
        return _after(task, carry, _verdict(task, carry, is_halted(carry) & affords, budget))

    out_of_evals = carry._replace(status=jnp.full_like(carry.status, int(Status.MAX_EVALS)))
    return control.rarely(affords, checked, out_of_evals, cheap=True)


def _check_cost(task: Task, carry: Carry) -> Cost:
    """The check's products are free where the method has a linear model of its own."""
    has_model = task.method._linear_model(carry.state, carry.current) is not None
    return Cost(0) if has_model else task.formulation.check_cost(task.problem)


def _verdict(task: Task, carry: Carry, due: Array, budget: ArrayLike) -> Verdict:
    """The check's verdict, unless it has refused too often or x has run away."""
    assert task.check is not None and carry.checks is not None
    problem, formulation, last, at = task.problem, task.formulation, carry.checks, carry.current
    order, enabled = 1 if formulation.stationary or formulation.descends else 0, task.stop._check_if
    oracle = Oracle(
        lambda x: formulation.evaluate(problem, x, order).bare(),
        formulation.cost(problem, order).evaluation,
        lambda point: formulation.products(problem, point),
        *_check_cost(task, carry),
        # A lane that is not due gets no budget, so that it cannot hold up the others.
        jnp.where(due if enabled is None else due & enabled, budget, 0),
        carry.f0,
        task.method._linear_model(carry.state, at),
        task.method._doubtful(problem, carry.state),
    )
    verdict = task.check(problem, oracle, last, at)
    if enabled is not None:
        verdict = verdict._replace(
            status=first_of((enabled, verdict.status), otherwise=Status.CONVERGED),
            point=control.select(enabled, verdict.point, at),
        )
    if task.check.moves:
        stalled = last.refusals >= _MOST_REFUSALS
    else:
        stalled = (last.refusals >= _MOST_REFUSALS_WITHOUT_PROGRESS) & (at.f == last.f)
    status = first_of(
        (task.method._has_attempts() and carry.status == FLED, runaway_status(problem)),
        (is_running(verdict.status) & stalled, Status.STALLED),
        otherwise=verdict.status,
    )
    return verdict._replace(status=status)


def _after(task: Task, carry: Carry, verdict: Verdict) -> Carry:
    """End the solve with the verdict; or let the method resume, or start another attempt."""
    assert task.check is not None and carry.checks is not None
    problem, at, goes_on = task.problem, carry.current, is_running(verdict.status)
    after = carry._replace(nfev=carry.nfev + verdict.calls, njev=carry.njev + verdict.derivatives)
    if task.check.moves:
        trial = verdict.point.x if verdict.trial is None else problem.project(verdict.trial)
        after = after._replace(current=verdict.point, trial=trial)
        if after.history is not None:  # A final move counts as part of the last step.
            after = recorded(task, after, ~goes_on)
    state, trial = task.method._resume(problem, carry.state, verdict.curvature), after.trial
    reached = carry.checks.reached if verdict.reached is None else verdict.reached
    attempt = task.method._retry(problem, state, verdict.status, after.current, after.best)
    if attempt is not None:
        retries, state, x0 = attempt
        goes_on, trial = goes_on | retries, jnp.where(retries, problem.project(x0), trial)
        # A new attempt starts afresh, so the next check must not compare its f with this one.
        at = at._replace(f=jnp.where(retries, jnp.inf, at.f))
        reached = jnp.where(retries, jnp.inf, reached)

    max_steps, last = task.stop.max_steps, carry.checks
    running = first_of(
        (max_steps is not None and carry.nit >= max_steps, Status.MAX_STEPS),
        (cannot_afford(task, after.nfev, trial), Status.MAX_EVALS),
    )
    status = first_of(
        (meets_gtol(task, after.current), Status.CONVERGED),
        (goes_on, running),
        otherwise=as_reported(task, verdict.status),
    )
    checks = LastCheck(
        last.refusals + 1,
        at,
        reached,
        last.gain if verdict.gain is None else verdict.gain,
        last.status if verdict.fallback is None else verdict.fallback,
        goes_on if task.check.moves else last.restart,
    )
    return after._replace(state=state, trial=trial, status=status, checks=checks)
