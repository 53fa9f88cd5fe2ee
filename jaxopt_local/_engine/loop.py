"""The one loop: evaluate the trial, show it to the method, keep the books, stop or go on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._parts import control
from .._parts.programs import CALLBACKS
from .._parts.protocol import Point, Step
from .._parts.status import Status, code, first_of, is_running, is_success
from .._parts.vectors import dot, has_nan, is_long, largest, norm
from .history import History, blank_history, record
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


def run(task: Task) -> Outcome:
    """Solve one task."""
    carry = control.while_loop(is_unfinished, lambda carry: advance(task, carry), start(task))
    return finish(task, carry)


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
    """Show the evaluated trial to the method, and update the books."""
    step = task.method.step(task.problem, carry.state, carry.current, point)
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
    if task.stop.gtol is not None:
        met |= task.formulation.meets_gtol(task.problem, after.current, task.stop.gtol)
    if met is not False:
        met &= jnp.isfinite(after.current.f)
    return after._replace(status=_status(task, after, step, met, has_nan(step.trial)))


def finish(task: Task, carry: Carry) -> Outcome:
    """The outcome: the solution if there is one, else the best point seen."""
    status, solved = carry.status, is_success(carry.status)
    if task.formulation.stationary:
        # Rounding, or a method that climbs, can end above the start; the answer never does.
        rise = carry.current.f - carry.f0
        climbed = rise > task.problem.eps**0.5 * jnp.abs(carry.f0)
        status = first_of((solved & climbed, Status.STALLED), otherwise=status)
        solved &= ~(rise > 0)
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
    verdict = code(step.status)
    out_of_steps = stop.max_steps is not None and (
        (carry.nit >= stop.max_steps) & jnp.logical_not(step.confirming)
    )
    if not problem.default_stop:
        # The user's tolerances were not met, so a method that is done has run into rounding.
        verdict = first_of((is_success(verdict), Status.PRECISION_LIMIT), otherwise=verdict)
    return first_of(
        (task.formulation.stationary and _is_unbounded(task, carry), Status.UNBOUNDED),
        (met, Status.CONVERGED),
        (~is_running(verdict), verdict),
        (broken, Status.NON_FINITE),
        (out_of_steps, Status.MAX_STEPS),
        (_cannot_afford(task, carry.nfev, carry.trial), Status.MAX_EVALS),
        (carry.idle > 2000 + 10 * min(problem.n, 10**7), Status.STALLED),
    )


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
