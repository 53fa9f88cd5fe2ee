"""A solve in progress, and the budgets and tolerances that may end it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._convergence.check import LastCheck
from .._protocol.method import Point
from .._protocol.status import Status, first_of, is_verified
from .history import History
from .task import Task


class Carry(NamedTuple):
    """A solve in progress."""

    state: Any  # The method's own.
    trial: Array  # Where to evaluate next: a vector, or a population of them.
    current: Point  # The last accepted point.
    best: Point  # The lowest point seen.
    anchor: tuple[Array, Array] | None  # x and f after the last completed step, if needed.
    f0: Array  # The value at the start.
    status: Array
    nit: Array
    nfev: Array
    njev: Array
    idle: Array  # Evaluations since the last completed step.
    history: History | None
    checks: LastCheck | None = None


def recorded(task: Task, carry: Carry, wanted: Array, **more: Array) -> Carry:
    """If `wanted`, with the iterate in the history as the end of the last step, if it has a row."""
    assert carry.history is not None
    at, grad_norm = carry.current, task.formulation.gradient_norm(task.problem, carry.current)
    entries = {"x": at.x, "fun": at.f, "grad_norm": grad_norm, "nfev": carry.nfev, **more}
    row = jnp.clip(carry.nit - 1, 0, len(carry.history.fun) - 1)
    wanted &= row == carry.nit - 1
    columns = {
        name: column.at[row].set(jnp.where(wanted, entry, column[row]))
        for name, entry in entries.items()
        if (column := getattr(carry.history, name)) is not None  # An older pickle has no `nfev`.
    }
    return carry._replace(history=carry.history.replace(**columns))


def is_population(task: Task, trial: Array) -> bool:
    return trial.ndim > task.problem.x0.ndim


def trial_count(task: Task, trial: Array) -> int:
    return len(trial) if is_population(task, trial) else 1


def cannot_afford(task: Task, nfev: Array, trial: Array) -> Any:
    """Whether evaluating `trial`, with the products that may follow, could pass `max_evals`."""
    if task.stop.max_evals is None:
        return False
    cost = task.formulation.cost(task.problem, task.method.order)
    products = task.method.max_products(task.problem.n)
    return (
        nfev + trial_count(task, trial) * cost.evaluation + cost.product * products
        > task.stop.max_evals
    )


def meets_gtol(task: Task, at: Point) -> Any:
    if task.stop.gtol is None:
        return False
    return task.formulation.meets_gtol(task.problem, at, task.stop.gtol) & jnp.isfinite(at.f)


def as_reported(task: Task, verdict: Array) -> Array:
    if task.problem.default_stop:
        return verdict
    # The user's tolerances were not met, so a method that is done has run into rounding.
    return first_of((is_verified(verdict), Status.PRECISION_LIMIT), otherwise=verdict)
