"""The result of a solve whose objective was wrapped, with constraints or a non-smooth term."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from .._engine.task import Outcome, Task
from .._formulations.composite import Composite
from .._formulations.lagrangian import Lagrangian
from .._linalg.vectors import largest
from .._protocol.lagrangian import excess, is_active
from .._protocol.status import is_success
from .._results.result import Result

Describe = Callable[[Outcome, Task], Result]


def unwrapped(outcome: Outcome, task: Task) -> tuple[Outcome, Task]:
    """As the objective alone would have them, for what reads a result or a covariance."""
    lagrangian, point = task.formulation, outcome.point
    if isinstance(lagrangian, Composite):
        return outcome, task.replace(formulation=lagrangian.objective)
    if not isinstance(lagrangian, Lagrangian):
        return outcome, task
    own = point.aux.objective
    # The derivative of f comes from that of the Lagrangian, which needs no linear solve.
    fixed = lax.stop_gradient(point.f)
    f = jnp.where(jnp.isfinite(fixed), lax.stop_gradient(own.f) + (point.f - fixed), jnp.inf)
    own = own._replace(x=point.x, f=f)
    return outcome._replace(point=own), task.replace(formulation=lagrangian.objective)


def result_of(describe: Describe, outcome: Outcome, task: Task) -> Result:
    """What `describe` makes of the objective, with what the constraints add if there are any."""
    result, lagrangian = describe(*unwrapped(outcome, task)), task.formulation
    if not isinstance(lagrangian, Lagrangian):
        return result

    def by_constraint(rows: Array) -> list[Any]:
        pairs = zip(lagrangian.parts, lagrangian.split(rows), strict=True)
        return [part.rows.shaped(piece) for part, piece in pairs]

    _, values, _, multipliers, scales = outcome.point.aux
    gaps = jnp.abs(lax.stop_gradient(excess(values, lagrangian.ends)))
    met = gaps <= lagrangian.eps**0.5 * lax.stop_gradient(scales.rows)
    violated = ~(met | is_success(outcome.status))
    extras = {
        "violation": largest(gaps),
        "multipliers": by_constraint(multipliers if result.goal == "maximum" else 0 - multipliers),
        "active": by_constraint(is_active(lagrangian.ends, multipliers) & ~violated),
        "violated": by_constraint(violated),
    }
    # A fit's own measures of the gradient take no account of the constraints.
    own = {k: v for k, v in (result.extras or {}).items() if k != "optimality"}
    return result.replace(extras=own | extras)


@dataclasses.dataclass(frozen=True)
class Described:
    """`result_of` with its first argument, in a form that compares equal."""

    describe: Describe

    def __call__(self, outcome: Outcome, task: Task) -> Result:
        return result_of(self.describe, outcome, task)
