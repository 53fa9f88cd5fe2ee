"""What follows a halt: the check, and then the end of the solve or its next round."""

from jax import Array, lax

from .._convergence.check import Memory, Oracle, Verdict
from .._convergence.linear_model import LinearModel
from .._parts.protocol import Point
from .._parts.status import Status, first_of, is_running
from .task import Cost, Task

# Refusals before a solve counts as stalled. Newton's method needs a few dozen at the most.
_MOST_REFUSALS = 200
# A method on its own path is left twice as long after each refusal, so this is a long rest.
_REFUSALS_AT_REST = 10


def least_calls(task: Task, model: LinearModel | None) -> int:
    """What the check costs before its first probe, given the method's own model."""
    assert task.check is not None
    cost = _cost(task, model)
    return cost.evaluation + cost.product * task.check.least_products(task.problem)


def _cost(task: Task, model: LinearModel | None) -> Cost:
    return task.formulation.check_cost(task.problem) if model is None else Cost(0)


def verdict_on(
    task: Task, memory: Memory, at: Point, model: LinearModel | None, f0: Array, budget: Array
) -> Verdict:
    """The check's verdict, unless it has refused too often. No derivative passes."""
    task, memory, at, model, f0 = lax.stop_gradient((task, memory, at, model, f0))
    assert task.check is not None
    problem, formulation = task.problem, task.formulation
    order = 1 if formulation.stationary else 0

    def evaluate(x: Array) -> Point:
        return formulation.evaluate(problem, x, order).bare()

    oracle = Oracle(
        evaluate,
        formulation.cost(problem, order).evaluation,
        lambda point: formulation.products(problem, point),
        *_cost(task, model),
        budget,
        f0,
        model,
    )
    verdict = task.check(problem, oracle, memory, at)
    hopeless = memory.refusals >= _MOST_REFUSALS
    if not task.check.moves:
        hopeless = (memory.refusals >= _REFUSALS_AT_REST) & (at.f == memory.f)
    stalled = is_running(verdict.status) & hopeless
    return verdict._replace(status=first_of((stalled, Status.STALLED), otherwise=verdict.status))
