"""The accelerated proximal gradient method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot
from ..._protocol.proximal import ProximalProblem, smooth_part
from .base import Move, Proximal, Turn, squared_length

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

    def move(self, problem: ProximalProblem, state: _State, turn: Turn) -> Move:
        current, point, steps, fresh = turn.current, turn.point, turn.steps, turn.fresh
        finite, ahead = jnp.isfinite(point.f), state.ahead | fresh
        here, move = _Base(point.x, smooth_part(point), point.grad), point.x - state.base.x
        bound = dot(state.base.grad, move) + squared_length(move, steps) / (2 * state.length)
        holds = ~ahead & finite & (here.f - state.base.f <= bound + turn.noise)
        # Where f is undefined at the extrapolated point, the base stays at the iterate.
        base = control.select((ahead & finite) | holds, here, state.base)
        length = jnp.where(holds, _GROWTH * state.length, state.length / 2)
        length = jnp.where(fresh, 1, jnp.where(ahead, state.length, length))

        advance = point.x - current.x
        uphill = (dot(move, advance / steps) < 0) | (point.f > current.f)
        following = (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2
        restarts = fresh | (holds & uphill) | (ahead & ~finite)
        momentum = jnp.where(restarts, 1, jnp.where(holds, following, state.momentum))
        extrapolates = holds & ~uphill & (state.momentum > 1)
        return Move(
            _State(base, length, momentum, extrapolates),
            holds | (fresh & finite),
            (base.x, base.grad, length),
            from_iterate=holds | fresh,
            extrapolates=extrapolates,
            beyond=point.x + (state.momentum - 1) / following * advance,
        )
