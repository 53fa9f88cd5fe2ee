"""The accelerated proximal gradient method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._convergence.proximal import rounding
from ..._jax import control
from ..._linalg.vectors import dot
from ..._protocol.method import Point
from ..._protocol.proximal import ProximalProblem
from .base import Move, Proximal, squared_length

# After each step the next may be a little longer, so that one hard place does not slow all.
_GROWTH = 1.1


class _Base(NamedTuple):
    """The extrapolated point, with the smooth part's value and gradient."""

    x: Array
    f: Array
    grad: Array


class _State(NamedTuple):
    base: _Base
    length: Array
    momentum: Array
    ahead: Array  # Whether the trial is the extrapolated point.


class FISTA(Proximal):
    """Accelerated proximal gradient, with backtracking, and a restart when momentum leads uphill.

    It evaluates f at extrapolated points, which are inside the bounds but may be outside a set.

    Reference: Beck and Teboulle, SIAM Journal on Imaging Sciences 2 (2009); O'Donoghue and Candès,
    Foundations of Computational Mathematics 15 (2015).
    """

    def begin(self, problem: ProximalProblem) -> _State:
        one = jnp.ones((), problem.dtype)
        return _State(_Base(problem.x0, one, problem.x0), one, one, jnp.asarray(True))

    def move(
        self, problem: ProximalProblem, state: _State, steps: Array, current: Point, point: Point
    ) -> Move:
        fresh, finite = ~jnp.isfinite(current.f), jnp.isfinite(point.f)
        here = _Base(point.x, point.f - problem.term.value(point.x), point.grad)
        move = point.x - state.base.x
        bound = dot(state.base.grad, move) + squared_length(move, steps) / (2 * state.length)
        holds = ~state.ahead & finite & (here.f - state.base.f <= bound + rounding(problem, point))

        uphill = (dot(move, (point.x - current.x) / steps) < 0) | (point.f > current.f)
        following = (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2
        extrapolates = holds & ~uphill & (state.momentum > 1)
        beyond = point.x + (state.momentum - 1) / following * (point.x - current.x)
        undefined = state.ahead & ~finite
        momentum = jnp.where(holds, jnp.where(uphill, 1, following), state.momentum)

        base = control.select(state.ahead | holds, here, state.base)
        iterate = _Base(current.x, current.f - problem.term.value(current.x), current.grad)
        base = control.select(undefined, iterate, base)
        length = state.length * jnp.where(state.ahead, 1, jnp.where(holds, _GROWTH, 0.5))
        trial = problem.term.prox(base.x - length * steps * base.grad, length * steps)
        gain = squared_length(trial - base.x, steps) / length
        return Move(
            _State(base, length, jnp.where(undefined, 1, momentum), extrapolates),
            jnp.where(extrapolates, beyond, trial),
            holds | (fresh & finite),
            jnp.where(holds | fresh, gain, jnp.inf),
        )
