"""What SQP carries from one evaluation to the next."""

from typing import NamedTuple

from jax import Array

from ..._protocol.lagrangian import Scales, Weights
from .verdict import kkt, runs


class Promise(NamedTuple):
    """What the model expects of the trial."""

    decrease: Array  # Of the merit function.
    change: Array
    values: Array
    length: Array
    whole: Array
    definite: Array


class State(NamedTuple):
    weights: Weights
    hessian: Array
    scales: Scales
    first_lengths: Array  # The variables' scales at the start of the solve.
    radius: Array
    penalty: Array
    restoring: Array
    sides: Array
    shift: Array
    promise: Promise
    afresh: Array  # Whether the trial becomes the iterate whatever its merit.
    corrected: Array  # Whether it has a second-order correction.
    measured: Array  # Whether the Hessian is the true one at the iterate.
    progress: kkt.Progress
    record: runs.Record
