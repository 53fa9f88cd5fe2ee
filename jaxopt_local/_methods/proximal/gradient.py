"""Proximal gradient steps: of spectral length, with momentum, and the one after the other."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.vectors import dot
from ..._protocol.proximal import ProximalProblem, smooth_part
from .base import Move, Proximal, Turn, squared_length

# A spectral step must descend from the highest of so many values, by this share of ‖s‖²/αt.
_WINDOW, _SUFFICIENT = 8, 1e-4
# Its length grows by at most the first factor, and a rejected one is cut by the second.
_MOST_GROWTH, _SHORTER = 100, 4
# Each of FISTA's steps may be a little longer, so that one hard place does not slow all.
_GROWTH = 1.1


class _Spectral(NamedTuple):
    length: Array
    recent: Array
    long: Array  # Which of the two lengths is next.


class SpectralProximal(Proximal):
    """Proximal gradient with Barzilai and Borwein's two step lengths in turn.

    A step takes one evaluation as a rule, since the line search is not monotone.

    Reference: Wright, Nowak and Figueiredo, IEEE Transactions on Signal Processing 57 (2009).
    """

    # It adapts so fast that an easy problem is solved without a metric.
    _first_metric: ClassVar[int] = 80

    def begin(self, problem: ProximalProblem) -> _Spectral:
        recent = jnp.full(_WINDOW, -jnp.inf, problem.dtype)
        return _Spectral(jnp.ones((), problem.dtype), recent, jnp.asarray(True))

    def move(self, problem: ProximalProblem, state: _Spectral, turn: Turn) -> Move:
        current, point, steps, fresh = turn.current, turn.point, turn.steps, turn.fresh
        s = point.x - current.x
        # The slope of a variable that the term holds says nothing of the curvature along the step.
        y = jnp.where(s != 0, point.grad - current.grad, 0)
        squared, curvature = squared_length(s, steps), dot(s, y)
        ceiling = jnp.max(state.recent) - _SUFFICIENT * squared / state.length
        accepted = jnp.isfinite(point.f) & (fresh | (point.f <= ceiling + turn.noise))

        spectral = jnp.where(state.long, squared / curvature, curvature / dot(y, steps * y))
        spectral = jnp.where(curvature > 0, spectral, _SHORTER * state.length)
        spectral = jnp.minimum(spectral, _MOST_GROWTH * state.length)
        length = jnp.where(fresh, 1, jnp.where(accepted, spectral, state.length / _SHORTER))
        recent = jnp.where(accepted, jnp.append(state.recent[1:], point.f), state.recent)
        x, grad = control.select(accepted, (point.x, point.grad), (current.x, current.grad))
        state = _Spectral(length, jnp.where(fresh, point.f, recent), ~state.long)
        return Move(state, accepted, (x, grad, length), True, extrapolates=False, beyond=x)


class _Base(NamedTuple):
    """The extrapolated point, with the smooth part's value and gradient."""

    x: Array
    f: Array
    grad: Array


class _Momentum(NamedTuple):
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

    def begin(self, problem: ProximalProblem) -> _Momentum:
        one = jnp.ones((), problem.dtype)
        return _Momentum(_Base(problem.x0, one, problem.x0), one, one, jnp.asarray(True))

    def move(self, problem: ProximalProblem, state: _Momentum, turn: Turn) -> Move:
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
            _Momentum(base, length, momentum, extrapolates),
            holds | (fresh & finite),
            (base.x, base.grad, length),
            from_iterate=holds | fresh,
            extrapolates=extrapolates,
            beyond=point.x + (state.momentum - 1) / following * advance,
        )


class SpectralThenFISTA(Proximal):
    """Spectral steps are the faster while a problem is easy, and momentum the surer after that."""

    _first_metric: ClassVar[int] = SpectralProximal._first_metric

    def begin(self, problem: ProximalProblem) -> Any:
        return SpectralProximal().begin(problem), FISTA().begin(problem)

    def move(self, problem: ProximalProblem, state: Any, turn: Turn) -> Move:
        def spectral() -> Move:
            move = SpectralProximal().move(problem, state[0], turn)
            return move._replace(state=(move.state, state[1]))

        def fista() -> Move:
            move = FISTA().move(problem, state[1], turn)
            return move._replace(state=(state[0], move.state))

        return control.cond(turn.measured, fista, spectral)
