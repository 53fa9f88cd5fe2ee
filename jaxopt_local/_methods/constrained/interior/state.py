"""What the interior-point method carries from one evaluation to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._protocol.lagrangian import ConstrainedProblem, Scales, Weights
from ..verdict import runs
from ..verdict.errors import Errors
from .newton import Iterate, Newton

# Following the central path; seeking a feasible point; Newton's method on the active set.
BARRIER, RESTORING, ACTIVE = map(np.int32, range(3))
# The kinds of trial. All but a STEP are taken whatever their merit. A run begins with the FIRST,
# for the scales alone, and one pushed INSIDE the bounds, which gets slacks and multipliers.
STEP, FORCED, INSIDE, FIRST = map(np.int32, range(4))
# After so many failures a run ends on the central path.
MOST_FAILURES = 2


class Line(NamedTuple):
    """The iterate, with the step from it."""

    iterate: Iterate
    newton: Newton
    errors: Errors
    multipliers: Array  # Those of the rows that count as active.
    gaps: Array  # To its bounds.
    barrier: Array  # μ.
    violation: Array  # θ = ‖c − s‖, in the rows' scales.
    terms: Array  # The size of those of the Lagrangian.
    slope: Array  # Of the barrier function along the step.
    length: Array  # The share of the step to be tried, ...
    dual_length: Array  # ... and the same for z.
    feasible: Array  # Whether c is nearly so, whatever the slacks.
    optimal: Array  # Whether the barrier problem has been solved, with a μ as small as was asked.
    regular: Array  # Whether the steps on the active set shrank superlinearly.
    settled: Array  # The iterates in a row that have been stationary there.


class State(NamedTuple):
    line: Line
    trial: Iterate
    saved: Iterate  # The last iterate on the central path, ...
    saved_optimal: Array  # ... and whether it solved its barrier problem, at a convex point.
    hessian: Array
    scales: Scales
    shortest: Array  # The variables' scales at the start, to which they may shrink again.
    steepest: Array  # The largest slope of f so far, which bounds its scale.
    funnel: Array  # The largest θ that a trial may have.
    entry: Array  # The θ at which restoration last began; one before that.
    least_errors: Array  # Of this visit to the active set.
    phase: Array
    kind: Array
    idle: Array  # Steps in a row that were very short, or on the active set lowered no error.
    tries: Array  # The trials along this step that have been rejected.
    failures: Array  # The visits to the active set that have failed; −1 during a warm start.
    record: runs.Record

    @property
    def weights(self) -> Weights:
        return Weights((self.phase != RESTORING).astype(self.entry.dtype), self.trial.y)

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
            line, nothing, nothing, no, jnp.zeros(shape, x.dtype), Scales(x, rows, zero), x, zero,
            zero, zero + 1, np.full(2, np.inf, x.dtype), BARRIER, FIRST, none, none, none,
        )  # fmt: skip
        return State(*jax.tree.map(jnp.asarray, fields), runs.Record.blank(problem))  # type: ignore[call-arg]
