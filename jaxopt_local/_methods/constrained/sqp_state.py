"""What SQP hands from one part of a step to another, and from one evaluation to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._protocol.lagrangian import ConstrainedProblem, Scales, Weights
from .verdict.errors import Errors
from .verdict.runs import Record

# In the variables' scales, so that the first step may change any sign.
FIRST_RADIUS = 2.0


class Proposal(NamedTuple):
    """The solution of the quadratic model at the iterate, in the user's units."""

    trial: Array
    move: Array
    multipliers: Array
    values: Array  # The linearised constraints after the step.
    change: Array  # In f; while restoring, what curvature adds to half the squared violation.
    gain: Array  # The most that it could change f; while restoring, half the squared violation.
    whole: Array  # Whether nothing but the constraints has cut it short.
    definite: Array  # Whether the Hessian is positive definite where the constraints leave x free.
    sides: Array
    shift: Array


class Prediction(NamedTuple):
    """What the model expects of the trial: most of it is from the `Proposal`."""

    decrease: Array  # Of the merit function.
    change: Array
    values: Array
    length: Array  # Of the step, in the variables' scales.
    whole: Array
    definite: Array


class Progress(NamedTuple):
    """Of one run."""

    errors: Errors  # At the last iterate.
    violation: Array  # The least squared violation so far, ...
    merit: Array  # ... and the least f + 4|y|ᵀ|violation| since then.
    idle: Array  # Iterates since either fell.
    settled: Array  # Stationary iterates in a row.
    on_tail: Array  # Iterates in a row whose step is long, and gains nothing.


class State(NamedTuple):
    weights: Weights
    hessian: Array
    scales: Scales
    first_lengths: Array  # The variables' scales at the start of the solve.
    radius: Array
    penalty: Array
    restoring: Array  # Whether the aim is the least violation, and not the least f.
    sides: Array  # The active set: 1 at an upper end, −1 at a lower one.
    shift: Array  # The last correction of the scaled Hessian's inertia.
    predicted: Prediction
    forced: Array  # Whether the trial becomes the iterate whatever its merit.
    corrected: Array  # Whether it has a second-order correction.
    measured: Array  # Whether the Hessian is the true one at the iterate.
    progress: Progress
    record: Record

    @staticmethod
    def blank(problem: ConstrainedProblem, y: Array) -> "State":
        """With the multipliers `y`."""
        zero, never, no = jnp.zeros((), problem.dtype), problem.blank.f, jnp.asarray(False)
        x, rows, none = jnp.zeros_like(problem.x0), jnp.zeros_like(y), jnp.int32(0)
        return State(
            weights=Weights(zero + 1, y),
            hessian=jnp.zeros((problem.n, problem.n), problem.dtype),
            scales=Scales(x, rows, zero),
            first_lengths=x,
            radius=x + FIRST_RADIUS,
            penalty=zero,
            restoring=no,
            sides=jnp.append(rows, x),
            shift=zero,
            predicted=Prediction(zero, zero, rows, zero, no, no),
            forced=~no,
            corrected=no,
            measured=no,
            progress=Progress(Errors(never, never, never), never, never, none, none, none),
            record=Record.blank(problem),
        )
