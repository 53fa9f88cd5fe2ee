"""What SQP carries from one evaluation to the next."""

from typing import NamedTuple

from jax import Array

from ..._protocol.lagrangian import Scales, Weights
from .verdict import kkt, runs


class Prediction(NamedTuple):
    """What the model expects of the trial."""

    decrease: Array  # Of the merit function.
    change: Array  # In f.
    values: Array  # The linearised constraints.
    length: Array  # Of the step, in the variables' scales.
    whole: Array
    definite: Array


class State(NamedTuple):
    weights: Weights
    hessian: Array
    scales: Scales
    first_lengths: Array  # The variables' scales at the start of the solve.
    radius: Array
    penalty: Array
    restoring: Array  # Whether the aim is the least violation, and not the least f.
    sides: Array  # The active set: 1 at an upper end, −1 at a lower one.
    shift: Array  # The last correction of the Hessian's inertia.
    predicted: Prediction
    forced: Array  # Whether the trial becomes the iterate whatever its merit.
    corrected: Array  # Whether it has a second-order correction.
    measured: Array  # Whether the Hessian is the true one at the iterate.
    progress: kkt.Progress
    record: runs.Record
