"""The one loop: the method iterates until it halts, then a check ends it or sends it on."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._convergence.check import LastCheck
from .._convergence.runaway import has_run_away, runaway_status
from .._jax import control
from .._jax.programs import CALLBACKS
from .._linalg.vectors import has_nan, largest, norm, replaced_if
from .._protocol.method import Point, Step
from .._protocol.status import FLED, HALTED, Status, code, first_of, is_running, is_verified
from .carry import (
    Carry,
    as_reported,
    cannot_afford,
    is_population,
    meets_gtol,
    recorded,
    trial_count,
)
from .certify import certify, is_halted
from .history import blank_history
from .stop import Stop, has_step_tolerances
from .task import Outcome, Task

# A guard against a method that never completes a step: so many evaluations, and ten for each
# variable, as a sweep needs. The longest search for a bracket takes 240.
_MOST_IDLE = 2000


def run(task: Task, watch: Callable[[Carry], None] = lambda carry: None) -> Outcome:
    """Solve one task. `watch` is shown the state after each evaluation and each check."""

    def watched(carry: Carry) -> Carry:
        watch(carry)
        return carry

    def iterate(task: Task, carry: Carry) -> Carry:
        return control.while_loop(is_unfinished, lambda c: watched(advance(task, c)), carry)

    carry = start(opening(task))
    if task.opening is not None:
        carry = take_over(task, iterate(opening(task), carry))
    if task.check is None:
        return finish(task, iterate(task, carry))
    problem = task.problem
    task = task.replace(problem=problem.replace(_typical=(problem.x0, problem.typical())))

    # In a batch all lanes iterate, then all are checked, and only the refused ones go round again.
    def one_round(carry: Carry) -> Carry:
        # One trip at the most. Under `vmap` a `cond` would copy the function's data for each lane.
        return control.while_loop(
            is_halted, lambda c: watched(certify(task, c)), iterate(task, carry)
        )

    return finish(task, control.while_loop(is_open, one_round, carry))


def is_unfinished(carry: Carry) -> Array:
    return is_running(carry.status)


def is_open(carry: Carry) -> Array:
    """Whether the solve is running, or waits for its check."""
    return carry.status <= int(Status.RUNNING)


def if_unfinished(after: Carry, before: Carry) -> Carry:
    """For lanes that all take every step: one that had ended stays as it was."""
    return control.select(is_unfinished(before), after, before)


def opening(task: Task) -> Task:
    """The task of the lighter method that runs first, if there is one."""
    return task.replace(method=task.opening or task.method, opening=None)


def take_over(task: Task, carry: Carry) -> Carry:
    """Where the opening method has stalled, the task's own starts from its iterate."""
    stalled = carry.status == int(Status.STALLED)
    spent = cannot_afford(task, carry.nfev, carry.trial)
    return carry._replace(
        state=task.method.init(task.problem).state,
        trial=carry.current.x,
        status=first_of(
            (stalled & spent, Status.MAX_EVALS), (stalled, Status.RUNNING), otherwise=carry.status
        ),
        checks=carry.checks and carry.checks._replace(restart=stalled),
    )


def advance(task: Task, carry: Carry) -> Carry:
    """One evaluation, and all that follows from it."""
    task = task.posed(carry.state)
    after = absorb(task, carry, evaluate(task, carry.trial))
    if task.observer is None:
        return after
    running = code(Status.RUNNING)
    so_far = Outcome(after.current, running, after.nit, after.nfev, after.njev, None, {})
    ends = task.observer.ends(is_unfinished(carry) & (after.nit > carry.nit), so_far, task)
    status = first_of((ends & is_open(after), Status.STOPPED), otherwise=after.status)
    return after._replace(status=status)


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
            (problem._has_bad_bounds(), Status.BAD_BOUNDS),
            (jnp.any(jnp.isnan(first.trial)), Status.NON_FINITE),
            (cannot_afford(task, zero, first.trial), Status.MAX_EVALS),
            otherwise=first.status,
        ),
        nit=zero,
        nfev=zero,
        njev=zero,
        idle=zero,
        history=blank_history(task.history, problem.x0) if task.history else None,
        checks=None if task.check is None else LastCheck.blank(blank),
    )


def evaluate(task: Task, trial: Array) -> Point:
    """The function at one point, or at each point of a population."""

    def value_at(x: Array, differentiable: bool = False) -> Array:
        if differentiable:
            return task.formulation.differentiable_value(task.problem, x)
        return task.formulation.describe(task.problem, x, 0).f

    def one(x: Array) -> Point:
        return task.formulation.evaluate(task.problem, x, task.method.order)

    if not is_population(task, trial):
        return one(trial)._replace(function=value_at)
    if task.formulation.primitives() & CALLBACKS:
        return lax.map(one, trial)
    return jax.vmap(one)(trial)


def absorb(task: Task, carry: Carry, point: Point) -> Carry:
    """Show the evaluated trial to the method, and update the counts and records."""
    current, checks = carry.current, carry.checks
    if checks is not None:
        # An infinite f at the iterate tells the method to start afresh from this point.
        current = current._replace(f=jnp.where(checks.restart, jnp.inf, current.f))
        carry = carry._replace(checks=checks._replace(restart=jnp.zeros_like(checks.restart)))
    step = task.method.step(task.problem, carry.state, current, point)
    best_trial = point.bare()
    population = is_population(task, carry.trial)
    if population:
        best_trial = jax.tree.map(lambda field: field[jnp.argmin(point.f)], best_trial)

    first = carry.nfev == 0
    accepted = first | (step.accepted & jnp.isfinite(best_trial.f))
    completed = jnp.asarray(step.accepted if step.completed is None else step.completed)
    if not population:
        completed = jnp.where(first, False, completed)
    trials = trial_count(task, carry.trial)
    cost = task.formulation.cost(task.problem, task.method.order)
    products = step.products if cost.product else 0
    calls = step.calls * (cost.evaluation if task.method._calls_for_gradients else 1)

    nan_trial = has_nan(step.trial)
    after = carry._replace(
        state=step.state,
        trial=task.problem.project(jnp.where(nan_trial, carry.trial, step.trial)),
        current=replaced_if(accepted, best_trial, carry.current),
        best=replaced_if(first | (best_trial.f < carry.best.f), best_trial, carry.best),
        f0=jnp.where(first, point.f[0] if population else point.f, carry.f0),
        nit=carry.nit + completed.astype(jnp.int32),
        nfev=carry.nfev + (trials * cost.evaluation + cost.product * products + calls),
        njev=carry.njev + ((trials if task.method.order else 0) + products),
        idle=jnp.where(completed, 0, carry.idle + 1),
    )
    met = _meets_gtol(task, step, after.current)
    if carry.anchor is not None:
        at, (x, f) = after.current, carry.anchor
        met |= completed & jnp.isfinite(at.f) & _is_small_step(task.stop, step, at, x, f)
        after = after._replace(anchor=control.select(first | completed, (at.x, at.f), (x, f)))
        if after.history is not None:
            after = after._replace(history=after.history.replace(fun0=after.f0))
            after = recorded(task, after, completed, step_size=norm(at.x - x))
    return after._replace(status=_status(task, after, step, met, nan_trial))


def finish(task: Task, carry: Carry) -> Outcome:
    """The outcome: the solution if there is one, else the best point seen."""
    status, solved = carry.status, is_verified(carry.status)
    if not task.problem._checked:
        # With the user's tolerances, `CONVERGED` says that one was met.
        halted = solved if task.problem.default_stop else status == int(Status.PRECISION_LIMIT)
        status = first_of((halted, Status.UNCHECKED), otherwise=status)
    elif task.check is not None and task.stop._check_if is not None:
        status = first_of((solved & ~task.stop._check_if, Status.UNCHECKED), otherwise=status)
    if task.formulation.descends:
        # Rounding, or a method that climbs, can end above the start; the answer never does.
        climbed = carry.current.f > carry.f0 + task.problem.eps**0.5 * jnp.abs(carry.f0)
        status = first_of((solved & climbed, Status.STALLED), otherwise=status)
        solved &= carry.current.f <= carry.f0
    if task.method._answers_at_rest:
        solved |= carry.status == int(Status.STALLED)
    point = task.method._answer(task.problem, carry.state, status, carry.current)
    point = point or control.select(
        solved | (carry.current.f < carry.best.f), carry.current, carry.best
    )
    # With no finite point, that is the cause, whichever test ended the solve.
    none_finite = (point.f == jnp.inf) & (carry.nfev > 0)
    status = first_of((none_finite, Status.NON_FINITE), otherwise=status)
    extras = task.method.report(task.problem, carry.state)
    return Outcome(point, status, carry.nit, carry.nfev, carry.njev, carry.history, extras)


def _meets_gtol(task: Task, step: Step, at: Point) -> Any:
    floor = task.method._gradient_floor(step, at)
    if floor is None or task.stop.gtol is None:
        return meets_gtol(task, at)
    near, no = floor <= task.stop.gtol, jnp.asarray(False)
    return control.rarely(near, lambda: meets_gtol(task, at), no, cheap=True)


def _is_small_step(stop: Stop, step: Step, at: Point, x: Array, f: Array) -> Any:
    """Whether the step from x, where the value was f, meets the tolerances on their changes."""
    # A step that left x where it was has failed, and is no sign of convergence.
    moved = jnp.any(at.x != x)

    def is_small(own: Any, change: Array, size: Array, absolute: Any, relative: Any) -> Any:
        change, counts = (change, moved) if own is None else (own, True)
        met = absolute is not None and change <= absolute
        return counts & (met | (relative is not None and change <= relative * size))

    x_met = is_small(step.x_change, largest(at.x - x), largest(at.x), stop.xtol, stop.xrtol)
    f_met = is_small(step.f_change, jnp.abs(f - at.f), jnp.abs(at.f), stop.ftol, stop.frtol)
    return x_met & f_met if stop._needs_both else x_met | f_met


def _status(task: Task, carry: Carry, step: Step, met: Any, nan_trial: Array) -> Array:
    """The status after an evaluation. `met` says whether a tolerance of the user's holds."""
    problem, stop = task.problem, task.stop
    verdict = as_reported(task, code(step.status))
    out_of_steps = stop.max_steps is not None and (carry.nit >= stop.max_steps)
    if step.confirming is not False:
        out_of_steps &= jnp.logical_not(step.confirming)
    # Another attempt may follow the check, and the best point may be that of an earlier one.
    retries = task.check is not None and task.method._has_attempts()
    at = carry.current if retries else carry.best
    ran_away = task.formulation.descends and has_run_away(problem, at.x, at.f)
    unchecked = Status.CONVERGED if problem.default_stop else Status.PRECISION_LIMIT
    return first_of(
        (ran_away, FLED if retries else runaway_status(problem)),
        (met, Status.CONVERGED),
        (verdict != int(Status.RUNNING), verdict),
        (task.check is not None and step.halted, HALTED),
        (not problem._checked and step.halted, unchecked),
        (nan_trial, Status.NON_FINITE),
        (out_of_steps, Status.MAX_STEPS),
        (cannot_afford(task, carry.nfev, carry.trial), Status.MAX_EVALS),
        (carry.idle > _MOST_IDLE + 10 * min(problem.n, 10**7), Status.STALLED),
    )
