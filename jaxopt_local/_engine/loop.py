"""The one loop: the method iterates until it halts, then a check ends it or sends it on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._convergence.check import Memory
from .._parts import control
from .._parts.programs import CALLBACKS
from .._parts.protocol import Point, Step
from .._parts.status import HALTED, Status, code, first_of, is_running, is_success
from .._parts.vectors import dot, has_nan, is_long, largest, norm
from . import certify
from .history import History, amend, blank_history, record
from .stop import has_step_tolerances, is_small
from .task import Outcome, Task


class Carry(NamedTuple):
    """A solve in progress."""

    state: Any
    trial: Array
    current: Point
    best: Point
    anchor: tuple[Array, Array] | None  # x and f after the last completed step, if needed.
    f0: Array
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    idle: Array  # Evaluations since the last completed step.
    history: History | None
    checks: Memory | None = None


def run(task: Task, watch: Callable[[Carry], None] = lambda carry: None) -> Outcome:
    """Solve one task. `watch` is shown the state after each evaluation and each check."""

    def watched(carry: Carry) -> Carry:
        watch(carry)
        return carry

    def iterate(carry: Carry) -> Carry:
        return control.while_loop(is_unfinished, lambda c: watched(advance(task, c)), carry)

    if task.check is None:
        return finish(task, iterate(start(task)))
    # In a batch all lanes iterate, then all are checked, and only the refused ones go round again.
    rounds = control.while_loop(
        is_unfinished, lambda carry: watched(check(task, iterate(carry))), start(task)
    )
    return finish(task, rounds)


def is_unfinished(carry: Carry) -> Array:
    return is_running(carry.status)


def advance(task: Task, carry: Carry) -> Carry:
    """One evaluation, and all that follows from it."""
    return absorb(task, carry, evaluate(task, carry.trial))


def start(task: Task) -> Carry:
    problem = task.problem
    first = task.method.init(problem)
    blank = task.formulation.blank(problem, task.method.order)
    zero = jnp.int32(0)
    needs_anchor = task.history > 0 or has_step_tolerances(task.stop)
    return Carry(
        state=first.state,
        trial=problem.project(first.trial),
        current=blank,
        best=blank,
        anchor=(blank.x, blank.f) if needs_anchor else None,
        f0=blank.f,
        status=first_of(
            (problem.box is not None and ~problem.box.is_valid(), Status.BAD_BOUNDS),
            (jnp.any(jnp.isnan(first.trial)), Status.NON_FINITE),
            (_cannot_afford(task, zero, first.trial), Status.MAX_EVALS),
            otherwise=first.status,
        ),
        nit=zero,
        nfev=zero,
        njev=zero,
        idle=zero,
        history=blank_history(task.history, problem.x0) if task.history else None,
        checks=None if task.check is None else Memory.blank(problem.x0),
    )


def evaluate(task: Task, trial: Array) -> Point:
    """The function at one point, or at each point of a population."""

    def value_at(x: Array) -> Array:
        return task.formulation.describe(task.problem, x, 0).f

    def one(x: Array) -> Point:
        return task.formulation.evaluate(task.problem, x, task.method.order)

    if not _is_population(task, trial):
        return one(trial)._replace(function=value_at)
    if task.formulation.primitives() & CALLBACKS:
        return lax.map(one, trial)
    return jax.vmap(one)(trial)


def absorb(task: Task, carry: Carry, point: Point) -> Carry:
    """Show the evaluated trial to the method, and update the counts and records."""
    current, checks = carry.current, carry.checks
    if checks is not None:
        current = current._replace(f=jnp.where(checks.restart, jnp.inf, current.f))
        carry = carry._replace(checks=checks._replace(restart=jnp.zeros_like(checks.restart)))
    step = task.method.step(task.problem, carry.state, current, point)
    leader = point.bare()
    population = _is_population(task, carry.trial)
    if population:
        leader = jax.tree.map(lambda field: field[jnp.argmin(point.f)], leader)

    first = carry.nfev == 0
    accepted = first | (step.accepted & jnp.isfinite(leader.f))
    completed = jnp.asarray(step.accepted if step.completed is None else step.completed)
    if not population:
        completed &= ~first
    trials = _size(task, carry.trial)
    cost = task.formulation.cost(task.problem, task.method.order)

    after = carry._replace(
        state=step.state,
        trial=task.problem.project(jnp.where(jnp.isnan(step.trial), carry.trial, step.trial)),
        current=control.select(accepted, leader, carry.current),
        best=control.select(first | (leader.f < carry.best.f), leader, carry.best),
        f0=jnp.where(first, point.f[0] if population else point.f, carry.f0),
        nit=carry.nit + completed.astype(jnp.int32),
        nfev=carry.nfev + trials * cost.evaluation + cost.product * step.products + step.calls,
        njev=carry.njev
        + (trials if task.method.order else 0)
        + (step.products if cost.product else 0),
        idle=jnp.where(completed, 0, carry.idle + 1),
    )
    met: Any = False
    if carry.anchor is not None:
        met = _meets_step_tolerances(task, carry.anchor, after.current, step, completed)
        after = _record(task, after, first, completed)
        met &= jnp.isfinite(after.current.f)
    met |= _meets_gtol(task, after.current)
    return after._replace(status=_status(task, after, step, met, has_nan(step.trial)))


def check(task: Task, carry: Carry) -> Carry:
    """If the method has halted: the verdict on its iterate, or the state in which it goes on."""
    limit = jnp.iinfo(jnp.int32).max if task.stop.max_evals is None else task.stop.max_evals
    budget, halted = limit - carry.nfev, carry.status == HALTED
    unchecked = carry._replace(status=first_of((halted, Status.MAX_EVALS), otherwise=carry.status))
    due = halted & (
        budget >= certify.least_calls(task, task.method._linear_model(carry.state, carry.current))
    )
    # A lane that is not due gets no budget, so that it cannot hold up the others.
    return control.cond(
        due, lambda: _checked(task, carry, jnp.where(due, budget, 0)), lambda: unchecked
    )


def _checked(task: Task, carry: Carry, budget: Array) -> Carry:
    assert task.check is not None and carry.checks is not None
    problem, memory, at = task.problem, carry.checks, carry.current
    model = task.method._linear_model(carry.state, at)
    verdict = certify.verdict_on(task, memory, at, model, carry.f0, budget)
    refused, restarts = is_running(verdict.status), task.check.moves
    after = carry._replace(
        state=task.method._resume(problem, carry.state, verdict.curvature),
        nfev=carry.nfev + verdict.calls,
        njev=carry.njev + verdict.derivatives,
        checks=Memory(
            memory.refusals + 1,
            at.f,
            jnp.maximum(memory.reach, jnp.abs(at.x)),
            refused & restarts,
        ),
    )
    if restarts:
        current = jax.tree.map(_with_derivative_of, at, verdict.point)
        trial = current.x if verdict.trial is None else problem.project(verdict.trial)
        best = control.select(current.f < carry.best.f, current, carry.best)
        after = after._replace(current=current, best=best, trial=trial)
        if carry.history is not None:
            grad_norm = task.formulation.gradient_norm(problem, current)
            history = amend(carry.history, carry.nit - 1, ~refused, current, grad_norm)
            after = after._replace(history=history)
    if (
        attempt := task.method._retry(
            problem, after.state, verdict.status, after.current, after.best
        )
    ) is not None:
        retries, state, x0 = attempt
        refused |= retries
        trial = jnp.where(retries, problem.project(x0), after.trial)
        after = after._replace(
            state=state, trial=trial, checks=after.checks._replace(restart=refused)
        )
    status = first_of(
        (_meets_gtol(task, after.current), Status.CONVERGED),
        (~refused, _as_reported(task, verdict.status)),
        (task.stop.max_steps is not None and carry.nit >= task.stop.max_steps, Status.MAX_STEPS),
        (_cannot_afford(task, after.nfev, after.trial), Status.MAX_EVALS),
    )
    return after._replace(status=status)


def _with_derivative_of(old: Array, new: Array) -> Array:
    """A check's move is a constant, so derivatives of the iterates go on as if it were none."""

    @jax.custom_jvp
    def moved(old: Array, new: Array) -> Array:
        return new

    moved.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
    return moved(old, new) if jnp.issubdtype(old.dtype, jnp.inexact) else new


def finish(task: Task, carry: Carry) -> Outcome:
    """The outcome: the solution if there is one, else the best point seen."""
    status, solved = carry.status, is_success(carry.status)
    if task.formulation.stationary:
        # Rounding, or a method that climbs, can end above the start; the answer never does.
        rise = carry.current.f - carry.f0
        climbed = rise > task.problem.eps**0.5 * jnp.abs(carry.f0)
        status = first_of((solved & climbed, Status.STALLED), otherwise=status)
        solved &= ~(rise > 0)
    if task.method._answers_at_rest:
        solved |= carry.status == int(Status.STALLED)
    point = control.select(solved, carry.current, carry.best)
    # With no finite point, that is the cause, whichever test ended the solve.
    lost = ~jnp.isfinite(point.f) & (carry.nfev > 0)
    status = first_of((lost, Status.NON_FINITE), otherwise=status)
    extras = task.method.report(task.problem, carry.state)
    return Outcome(point, status, carry.nit, carry.nfev, carry.njev, carry.history, extras)


def _is_population(task: Task, trial: Array) -> bool:
    return trial.ndim > task.problem.x0.ndim


def _size(task: Task, trial: Array) -> int:
    return len(trial) if _is_population(task, trial) else 1


def _cannot_afford(task: Task, nfev: Array, trial: Array) -> Any:
    if task.stop.max_evals is None:
        return False
    cost = task.formulation.cost(task.problem, task.method.order)
    products = task.method.max_products(task.problem.n)
    return (
        nfev + _size(task, trial) * cost.evaluation + cost.product * products > task.stop.max_evals
    )


def _meets_gtol(task: Task, at: Point) -> Any:
    if task.stop.gtol is None:
        return False
    return task.formulation.meets_gtol(task.problem, at, task.stop.gtol) & jnp.isfinite(at.f)


def _meets_step_tolerances(
    task: Task, anchor: tuple[Array, Array], current: Point, step: Step, completed: Array
) -> Any:
    stop = task.stop
    x_change = largest(current.x - anchor[0]) if step.x_change is None else step.x_change
    f_change = jnp.abs(anchor[1] - current.f) if step.f_change is None else step.f_change
    # A step that went nowhere is a miss, not a sign of convergence.
    moved = jnp.any(current.x != anchor[0])
    x_met = is_small(x_change, largest(current.x), stop.xtol, stop.xrtol)
    f_met = is_small(f_change, jnp.abs(current.f), stop.ftol, stop.frtol)
    return completed & (
        (x_met & (moved | (step.x_change is not None)))
        | (f_met & (moved | (step.f_change is not None)))
    )


def _record(task: Task, carry: Carry, first: Array, completed: Array) -> Carry:
    assert carry.anchor is not None
    current, history = carry.current, carry.history
    if history is not None:
        grad_norm = task.formulation.gradient_norm(task.problem, current)
        distance = norm(current.x - carry.anchor[0])
        history = record(history, carry.nit - 1, completed, current, grad_norm, distance)
        history = history.replace(fun0=carry.f0)
    anchor = control.select(first | completed, (current.x, current.f), carry.anchor)
    return carry._replace(anchor=anchor, history=history)


def _status(task: Task, carry: Carry, step: Step, met: Any, broken: Array) -> Array:
    problem, stop = task.problem, task.stop
    verdict = _as_reported(task, code(step.status))
    out_of_steps = stop.max_steps is not None and (
        (carry.nit >= stop.max_steps) & jnp.logical_not(step.confirming)
    )
    return first_of(
        (task.formulation.stationary and _is_unbounded(task, carry), Status.UNBOUNDED),
        (met, Status.CONVERGED),
        (~is_running(verdict), verdict),
        (task.check is not None and step.halted, HALTED),
        (broken, Status.NON_FINITE),
        (out_of_steps, Status.MAX_STEPS),
        (_cannot_afford(task, carry.nfev, carry.trial), Status.MAX_EVALS),
        (carry.idle > 2000 + 10 * min(problem.n, 10**7), Status.STALLED),
    )


def _as_reported(task: Task, verdict: Array) -> Array:
    if task.problem.default_stop:
        return verdict
    # The user's tolerances were not met, so a method that is done has run into rounding.
    return first_of((is_success(verdict), Status.PRECISION_LIMIT), otherwise=verdict)


def _is_unbounded(task: Task, carry: Carry) -> Array:
    """Whether the best point has run off to where no solution could be told from infinity."""
    problem, best = task.problem, carry.best
    ceiling = float(jnp.finfo(problem.dtype).max)

    def is_far() -> Array:
        far = jnp.abs(best.x) * problem.eps**2 > jnp.maximum(largest(problem.x0), 1)
        if problem.box is not None:
            far &= jnp.isinf(jnp.where(best.x > 0, problem.box.upper, problem.box.lower))
        return jnp.any(far)

    if is_long(best.x):
        # One fast pass rules it out, unless some entry is beyond 1/eps².
        far = control.rarely(dot(best.x, best.x) >= problem.eps**-4, is_far, jnp.asarray(False))
    else:
        far = is_far()
    return far | (best.f < -(ceiling**0.9))
