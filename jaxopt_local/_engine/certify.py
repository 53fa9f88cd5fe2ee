"""What follows a halt: the check, and then the end of the solve or its next round."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._convergence.check import Memory, Oracle, Verdict
from .._convergence.runaway import has_run_away, runaway_status
from .._jax import control
from .._linalg.vectors import replaced_if
from .._protocol.status import HALTED, Status, first_of, is_running
from .carry import Carry, as_reported, cannot_afford, meets_gtol
from .history import amend
from .task import Cost, Task

# Refusals before a solve counts as stalled. Newton's method needs a few dozen at the most.
_MOST_REFUSALS = 200
# A method on its own path is left twice as long after each refusal, so this is a long rest.
_REFUSALS_AT_REST = 10


def certify(task: Task, carry: Carry) -> Carry:
    """If the method has halted: the verdict on its iterate, or the state in which it goes on."""
    task = task.posed(carry.state)
    assert task.check is not None
    limit = jnp.iinfo(jnp.int32).max if task.stop.max_evals is None else task.stop.max_evals
    budget, halted, cost = limit - carry.nfev, carry.status == HALTED, _cost(task, carry)
    due = halted & (
        budget >= cost.evaluation + cost.product * task.check.least_products(task.problem)
    )
    unchecked = carry._replace(
        status=first_of((halted & ~due, Status.MAX_EVALS), otherwise=carry.status)
    )
    # A lane that is not due gets no budget, so that it cannot hold up the others.
    budget = jnp.where(due, budget, 0)
    carry = carry._replace(current=task.method._to_check(carry.state, carry.current))
    if control.is_side_by_side():
        verdict = _verdict(task, carry, budget)
        due &= verdict.status != HALTED
        return control.select(due, _after(task, carry, verdict), unchecked)

    def checked() -> Carry:
        return _after(task, carry, _verdict(task, carry, budget))

    # Not a `cond`, which under `vmap` would copy the function's data for each lane.
    return control.rarely(due, checked, unchecked)


def _cost(task: Task, carry: Carry) -> Cost:
    """The check's products are free where the method has a linear model of its own."""
    has_model = task.method._linear_model(carry.state, carry.current) is not None
    return Cost(0) if has_model else task.formulation.check_cost(task.problem)


def _verdict(task: Task, carry: Carry, budget: Array) -> Verdict:
    """The check's verdict, unless it has refused too often or x has run away.

    No derivative passes.
    """
    task, carry = lax.stop_gradient((task, carry._replace(history=None)))
    assert task.check is not None and carry.checks is not None
    problem, formulation, memory, at = task.problem, task.formulation, carry.checks, carry.current
    order = 1 if formulation.stationary or formulation.descends else 0
    oracle = Oracle(
        lambda x: formulation.evaluate(problem, x, order).bare(),
        formulation.cost(problem, order).evaluation,
        lambda point: formulation.products(problem, point),
        *_cost(task, carry),
        budget,
        carry.f0,
        task.method._linear_model(carry.state, at),
    )
    verdict = task.check(problem, oracle, memory, at)
    hopeless = memory.refusals >= _MOST_REFUSALS
    if not task.check.moves:
        hopeless = (memory.refusals >= _REFUSALS_AT_REST) & (at.f == memory.f)
    stalled = is_running(verdict.status) & hopeless
    fled = task.method._has_attempts() and (
        has_run_away(problem, at.x, at.f) & (verdict.status != HALTED)
    )
    status = first_of(
        (fled, runaway_status(problem)), (stalled, Status.STALLED), otherwise=verdict.status
    )
    return verdict._replace(status=status)


def _after(task: Task, carry: Carry, verdict: Verdict) -> Carry:
    assert task.check is not None and carry.checks is not None
    problem, at, goes_on = task.problem, carry.current, is_running(verdict.status)
    after = _moved(task, carry, verdict) if task.check.moves else carry
    state, trial = task.method._resume(problem, carry.state, verdict.curvature), after.trial
    attempt = task.method._retry(problem, state, verdict.status, after.current, after.best)
    if attempt is not None:
        retries, state, x0 = attempt
        goes_on, trial = goes_on | retries, jnp.where(retries, problem.project(x0), trial)

    nfev, max_steps = carry.nfev + verdict.calls, task.stop.max_steps
    reach = jnp.maximum(carry.checks.reach, jnp.abs(at.x))
    gain = carry.checks.gain if verdict.gain is None else verdict.gain
    status = first_of(
        (meets_gtol(task, after.current), Status.CONVERGED),
        (~goes_on, as_reported(task, verdict.status)),
        (max_steps is not None and carry.nit >= max_steps, Status.MAX_STEPS),
        (cannot_afford(task, nfev, trial), Status.MAX_EVALS),
    )
    return after._replace(
        state=state,
        trial=trial,
        status=status,
        nfev=nfev,
        njev=carry.njev + verdict.derivatives,
        checks=Memory(carry.checks.refusals + 1, at.f, gain, reach, goes_on & task.check.moves),
    )


def _moved(task: Task, carry: Carry, verdict: Verdict) -> Carry:
    """With the check's point as the iterate. A last polish counts as part of the last step."""
    current, history = (
        jax.tree.map(_with_derivative_of, carry.current, verdict.point),
        carry.history,
    )
    if history is not None:
        grad_norm = task.formulation.gradient_norm(task.problem, current)
        ends, nfev = ~is_running(verdict.status), carry.nfev + verdict.calls
        history = amend(history, carry.nit - 1, ends, current, grad_norm, nfev)
    return carry._replace(
        current=current,
        best=replaced_if(current.f < carry.best.f, current, carry.best),
        trial=current.x if verdict.trial is None else task.problem.project(verdict.trial),
        history=history,
    )


def _with_derivative_of(old: Array, new: Array) -> Array:
    """A check's move is a constant, so derivatives of the iterates go on as if it were none."""

    @jax.custom_jvp
    def moved(old: Array, new: Array) -> Array:
        return new

    moved.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
    return moved(old, new) if jnp.issubdtype(old.dtype, jnp.inexact) else new
