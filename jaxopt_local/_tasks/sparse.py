"""A solve with `jac_sparsity`, which is tested at its start and at its end."""

import jax.numpy as jnp
from jax import Array, lax

from .._engine.jvp import implicit
from .._engine.stop import with_budgets
from .._engine.task import Outcome, Task
from .._inputs.sparsity import leaves_entries_out
from .._jax import control
from .._protocol.status import Status, first_of


def solve_with_pattern(task: Task) -> Outcome:
    """`implicit.solve`, between tests of any patterns."""
    if not task.formulation.patterned(task.problem):
        return implicit.solve(task)
    given, problem = lax.stop_gradient((task.formulation, task.problem))
    pairs = given.patterned(problem)

    def is_wrong(x: Array) -> Array:
        return jnp.any(jnp.stack([leaves_entries_out(*pair, problem, x) for pair in pairs]))

    # The calls of a constraint are not counted.
    own = sum(
        source.calls(problem.n) + 1 if source.by_differences else 1
        for function, source in pairs
        if function is getattr(given, "function", None)
    )
    stop, wrong = task.stop, is_wrong(problem.x0)
    most = jnp.iinfo(jnp.int32).max if stop.max_steps is None else stop.max_steps
    stop = with_budgets(stop, max_steps=jnp.where(wrong, jnp.int32(0), most))
    if stop.max_evals is not None:
        stop = with_budgets(stop, max_evals=jnp.maximum(stop.max_evals - 2 * own, 1))
    outcome = implicit.solve(task.replace(stop=stop))
    wrong |= is_wrong(lax.stop_gradient(outcome.point.x))
    return outcome._replace(
        point=control.select(wrong, lax.stop_gradient(outcome.point), outcome.point),
        status=first_of((wrong, Status.BAD_SPARSITY), otherwise=outcome.status),
        nfev=outcome.nfev + 2 * own,
    )
