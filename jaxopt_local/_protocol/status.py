"""How a solve ended."""

import enum

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


class Status(enum.IntEnum):
    """Why a solve ended. `CONVERGED`, `PRECISION_LIMIT` and `UNCHECKED` are the successes.

    `result.status` is an integer array: compare it with a member, or call
    `Status(int(result.status))`.
    """

    CONVERGED = 0
    PRECISION_LIMIT = 1
    MAX_STEPS = 2
    MAX_EVALS = 3
    STALLED = 4
    NON_FINITE = 5
    UNBOUNDED = 6
    NO_BRACKET = 7
    BAD_BOUNDS = 8
    DISCONTINUITY = 9
    NOT_A_ROOT = 10
    BAD_LIPSCHITZ = 11
    DIVERGED = 12
    NO_MINIMUM = 13
    UNRESOLVED = 14
    STOPPED = 15
    INFEASIBLE = 16
    BAD_SPARSITY = 17
    UNCHECKED = 18
    RUNNING = -1

    @property
    def message(self) -> str:
        """What happened and what to try next, in plain words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Converged: the tolerance was met.",
    Status.PRECISION_LIMIT: "Converged: nothing more can be gained at this precision.",
    Status.MAX_STEPS: (
        "Ran out of steps. Continue from result.x, raise Stop(max_steps=...), or try another "
        "method."
    ),
    Status.MAX_EVALS: (
        "Ran out of function evaluations. Continue from result.x or raise Stop(max_evals=...)."
    ),
    Status.STALLED: (
        "Stalled at a point that could not be shown to be a solution. A kink, as of abs or max, "
        "needs prox=, smoothing or a derivative-free method. A plateau needs a start nearer "
        "the data. Check any jac."
    ),
    Status.NON_FINITE: (
        "The function or its derivative is NaN or infinite at the start, or blocks all progress. "
        "Start inside its domain, or keep the search there with bounds."
    ),
    Status.UNBOUNDED: (
        "The function improves without limit. Check its sign, or add bounds or a penalty."
    ),
    Status.NO_BRACKET: (
        "No bracket: the ends do not enclose a solution, or none was found from x0. Widen or move "
        "the bracket."
    ),
    Status.BAD_BOUNDS: "A lower bound or end is above its upper one, or is NaN.",
    Status.DISCONTINUITY: (
        "The function changes sign at a pole or a jump, not at a root. Move the bracket off it."
    ),
    Status.NOT_A_ROOT: (
        "The residual has a local minimum here, or levels off, without reaching zero. There may "
        "be no root within reach or within the bounds: try other starts."
    ),
    Status.BAD_LIPSCHITZ: (
        "The function is steeper than the Lipschitz constant allows, so nothing is certified. "
        "Raise lipschitz."
    ),
    Status.DIVERGED: (
        "The iteration runs away, so the map is no contraction here. Try more damping, another "
        "start, or jo.root."
    ),
    Status.NO_MINIMUM: (
        "No minimum here: the function only levels off as the variables run away, as for separated "
        "classes or a model that degenerates, or its domain ends. Add a penalty or bounds, or try "
        "another start."
    ),
    Status.UNRESOLVED: (
        "This dtype has too few digits to tell whether the point is a solution. Use float64 "
        "(jax_enable_x64), centre large offsets such as dates, or start nearer the answer."
    ),
    Status.STOPPED: "The callback ended the solve.",
    Status.INFEASIBLE: (
        "No point that meets the constraints was found, and x is the least violating one seen. "
        "Check their ends and the bounds, or try other starts."
    ),
    Status.BAD_SPARSITY: (
        "A derivative has an entry that jac_sparsity or hess_sparsity leaves out. Correct the "
        "pattern, whose rows and columns follow the flattened residuals and x."
    ),
    Status.UNCHECKED: (
        "The method has halted. With Stop(check=False), nothing has checked that this is a "
        "solution."
    ),
    Status.RUNNING: "Still running.",
}

# Never reported: the method has halted, and the point awaits its check. A method with
# further attempts also halts where it has run away. Both are below `RUNNING`, for one comparison.
HALTED, FLED = -2, -3


def code(status: ArrayLike) -> Array:
    """A status as an int32 array."""
    return jnp.asarray(np.int32(status) if isinstance(status, int) else status, jnp.int32)


def first_of(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike = Status.RUNNING) -> Array:
    """The status of the first `(condition, status)` whose condition holds."""
    chosen = code(otherwise)
    for condition, status in reversed(cases):
        if condition is not False:
            chosen = jnp.where(condition, code(status), chosen)
    return chosen


def is_running(status: Array) -> Array:
    return status == int(Status.RUNNING)


def is_among(status: Array, *statuses: Status) -> Array:
    """In two operations for any number of `statuses`: its own bit is shifted into the sign."""
    bits = np.uint32(sum(1 << (31 - one) for one in statuses)).view(np.int32)
    return lax.shift_left(bits, status) < 0


def is_verified(status: Array) -> Array:
    """A success within the loop, which names it `UNCHECKED` only as it ends."""
    return is_among(status, Status.CONVERGED, Status.PRECISION_LIMIT)


def is_success(status: Array) -> Array:
    return is_among(status, Status.CONVERGED, Status.PRECISION_LIMIT, Status.UNCHECKED)


def is_out_of_budget(status: Array) -> Array:
    return is_among(status, Status.MAX_STEPS, Status.MAX_EVALS, Status.STOPPED)


def is_runaway(status: Array) -> Array:
    return is_among(status, Status.UNBOUNDED, Status.NO_MINIMUM)
