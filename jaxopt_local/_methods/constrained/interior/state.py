"""What the interior-point method carries from one evaluation to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._protocol.lagrangian import ConstrainedProblem, Scales, Weights
from ..verdict import runs
from ..verdict.errors import Errors
from .newton import Newton
from .walls import Iterate

# Following the central path; seeking a feasible point; Newton's method on the active set.
BARRIER, RESTORING, ACTIVE = map(np.int32, range(3))
# The kinds of trial. All but a STEP are taken whatever their merit. A run begins with the FIRST,
# for the scales alone, and one pushed INSIDE the bounds, which gets slacks and multipliers.
STEP, FORCED, INSIDE, FIRST = map(np.int32, range(4))


class Line(NamedTuple):
    """The iterate, with the step from it.

    Attributes:
        multipliers: Those of the rows that count as active.
        gaps: To its bounds.
        barrier: μ.
        violation: θ = ‖c − s‖, in the rows' scales.
        terms: The size of those of the Lagrangian.
        slope: Of the barrier function along the step.
        length: The share of the step to be tried, ...
        dual_length: ... and the same for z.
        feasible: Whether c is nearly so, whatever the slacks.
        optimal: Whether the barrier problem has been solved, with a μ as small as was asked.
        regular: Whether the steps on the active set shrank superlinearly.
        settled: The iterates in a row that have been stationary there.
    """

    iterate: Iterate
    newton: Newton
    errors: Errors
    multipliers: Array
    gaps: Array
    barrier: Array
    violation: Array
    terms: Array
    slope: Array
    length: Array
    dual_length: Array
    feasible: Array
    optimal: Array
    regular: Array
    settled: Array


class State(NamedTuple):
    """Between evaluations.

    Attributes:
        saved: The last iterate on the central path.
        shortest: The variables' scales at the start, to which they may shrink again.
        steepest: The largest slope of f so far, which bounds its scale.
        funnel: The largest θ that a trial may have.
        entry: The θ at which restoration began.
        least_errors: Of this visit to the active set.
        idle: Steps in a row that were very short, or on the active set lowered no error.
        tries: The trials along this step that have been rejected.
        failures: The visits to the active set that have failed; −1 during a warm start.
        saved_optimal: Whether `saved` solved its barrier problem, with a convex reduced Hessian.
    """

    weights: Weights
    line: Line
    trial: Iterate
    saved: Iterate
    hessian: Array
    scales: Scales
    shortest: Array
    steepest: Array
    funnel: Array
    entry: Array
    least_errors: Array
    phase: Array
    kind: Array
    idle: Array
    tries: Array
    failures: Array
    saved_optimal: Array
    record: runs.Record

    @staticmethod
    def blank(problem: ConstrainedProblem) -> "State":
        rows, zero, pattern = problem.blank.aux.multipliers, problem.dtype.type(0), problem.pattern
        none: Any = np.int32(0)
        no, x = none > 0, jnp.zeros_like(problem.x0)
        both = jnp.zeros(rows.size + problem.n, x.dtype)
        nothing = Iterate(both, rows, jnp.zeros((2, both.size), x.dtype))
        shape = (problem.n, problem.n) if pattern is None else pattern.hessian.rows.shape
        newton, errors = Newton(nothing, zero, rows, zero, zero), Errors(zero, zero, zero)
        numbers, flags = [zero] * 6, [no] * 3
        line = Line(nothing, newton, errors, rows, nothing.z, *numbers, *flags, none)  # type: ignore[call-arg]
        fields = (
            Weights(zero + 1, rows), line,
            nothing, nothing, jnp.zeros(shape, x.dtype), Scales(x, rows, zero), x, zero, zero, zero,
            np.full(2, np.inf, x.dtype), BARRIER, FIRST, none, none, none, no,
        )  # fmt: skip
        return State(*jax.tree.map(jnp.asarray, fields), runs.Record.blank(problem))  # type: ignore[call-arg]

    def anew(self, condition: Array | bool) -> "State":
        """For another run. Its first two trials set all else that it reads."""
        zero = jnp.zeros_like(self.trial.y)
        y = jnp.where(condition, zero, self.trial.y)
        return self._replace(
            weights=Weights(
                jnp.where(condition, 1, self.weights.objective),
                jnp.where(condition, zero, self.weights.multipliers),
            ),
            trial=self.trial._replace(y=y),
            phase=jnp.where(condition, BARRIER, self.phase),
            kind=jnp.where(condition, FIRST, self.kind),
            failures=jnp.where(condition, 0, self.failures),
        )
