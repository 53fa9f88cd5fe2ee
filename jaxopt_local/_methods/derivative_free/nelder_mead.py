"""The Nelder-Mead simplex method, one evaluation at a time."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._protocol.problem import Problem
from ..._protocol.status import first_of
from .agreement import COARSE
from .draws import Draws
from .restarts import Move
from .search import Search

# What the pending trial is. `_VERTEX` values each vertex of a new or shrunken simplex in turn.
_VERTEX, _REFLECTION, _EXPANSION, _OUTSIDE, _INSIDE = range(5)


class _State(NamedTuple):
    simplex: Array
    values: Array
    phase: Array
    row: Array  # The vertex being valued, or else the worst, which the trial may replace.
    trial: Array
    reflection: Array
    reflection_f: Array


class NelderMead(Search):
    """The Nelder-Mead method: a simplex of n + 1 points that tumbles downhill. O(n²) a step.

    The worst vertex w is reflected through the centroid c of the others, to c + (c − w). If that
    is the best point yet, it tries an expansion; if it would still be the worst, a contraction,
    outside or inside; if that fails, the simplex shrinks towards its best vertex. Only the
    candidates that are needed are evaluated. It uses no key. The textbook form is
    `NelderMead(adaptive=False, restart=False)`.

    Attributes:
        adaptive: Expand by 1 + 2/n, contract by 3/4 − 1/(2n) and shrink by 1 − 1/n, which keeps
            the simplex sound in many variables. False gives 2, 1/2 and 1/2, as for n ≤ 2.
        scale: The edges of the first simplex: a number, or one for each variable. None takes a
            quarter of the bounds, or else of x0.
        restart: Go on when a fresh simplex near the end point finds a better one. If False, that
            ends the solve as `STALLED`.

    Reference: Nelder and Mead, The Computer Journal 7, 1965; Gao and Han, Computational
    Optimization and Applications 51, 2012.
    """

    adaptive: bool = True

    dense: ClassVar[bool] = True

    def default_max_steps(self, n: int) -> int:
        return 5000 + 2000 * n + 200 * n * n

    def _rarely_stalls(self, problem: Problem) -> bool:
        # With more variables or fewer digits the simplex often flattens on a ridge.
        return problem.n <= 2 and problem.eps <= COARSE

    def begin(self, centre: Array, scale: Array, draws: Draws) -> Move:
        n, dtype = centre.size, centre.dtype
        simplex = centre[None, :] + jnp.eye(n + 1, n, -1, dtype) * scale[None, :]
        values = jnp.full(n + 1, jnp.inf, dtype)
        state = _State(simplex, values, jnp.int32(_VERTEX), jnp.int32(0), centre, centre, values[0])
        return Move(state, centre)

    def move(self, state: _State, f: Array, draws: Draws) -> Move:
        n = state.trial.size
        size = max(n, 2) if self.adaptive else 2
        expansion, contraction, shrinkage = 1 + 2 / size, 0.75 - 0.5 / size, 1 - 1 / size
        rows = jnp.arange(n + 1, dtype=jnp.int32)
        phase, shrinks = _next_phase(state, f, rows)

        stored = (rows == state.row) & ((phase == _REFLECTION) | (phase == _VERTEX)) & ~shrinks
        falls_back = (state.phase == _EXPANSION) & ~(f < state.reflection_f)
        vertex = jnp.where(falls_back, state.reflection, state.trial)
        simplex = jnp.where(stored[:, None], vertex[None, :], state.simplex)
        values = jnp.where(stored, jnp.where(falls_back, state.reflection_f, f), state.values)

        # A shrink moves the best vertex to row 0, so that the rows after it are to be valued.
        best = jnp.argmin(values).astype(jnp.int32)
        leader = simplex[best][None, :]
        swapped = jnp.where((rows == best)[:, None], simplex[:1], simplex)
        shrunk = jnp.where((rows == 0)[:, None], leader, leader + shrinkage * (swapped - leader))
        simplex = jnp.where(shrinks, shrunk, simplex)
        values = jnp.where(shrinks, values[best], values)

        worst = n - jnp.argmax(values[::-1]).astype(jnp.int32)
        row = jnp.where(phase == _VERTEX, jnp.where(shrinks, 1, state.row + 1), worst)
        corner = simplex[row]
        # Summing differences keeps the digits that a tiny simplex far from zero has left.
        to_centroid = jnp.sum(simplex - corner[None, :], axis=0) / n
        reach = jnp.asarray([0, 2, 1 + expansion, 1 + contraction, 1 - contraction], f.dtype)
        trial = corner + reach[phase] * to_centroid

        reflected = state.phase == _REFLECTION
        reflection = jnp.where(reflected, state.trial, state.reflection)
        reflection_f = jnp.where(reflected, f, state.reflection_f)
        after = _State(simplex, values, phase, row, trial, reflection, reflection_f)
        return Move(after, trial, phase == _REFLECTION)


def _next_phase(state: _State, f: Array, rows: Array) -> tuple[Array, Array]:
    """What to try after the pending trial gave `f`, and whether the simplex shrinks first."""
    worst = state.values[state.row]
    second_worst = jnp.max(jnp.where(rows == state.row, -jnp.inf, state.values))
    reflected = state.phase == _REFLECTION
    shrinks = (state.phase == _OUTSIDE) & ~(f <= state.reflection_f)
    shrinks |= (state.phase == _INSIDE) & ~(f < worst)
    phase = first_of(
        (shrinks | ((state.phase == _VERTEX) & (state.row < len(rows) - 1)), _VERTEX),
        (reflected & (f < jnp.min(state.values)), _EXPANSION),
        (reflected & (f >= worst), _INSIDE),
        (reflected & (f >= second_worst), _OUTSIDE),
        otherwise=_REFLECTION,
    )
    return phase, shrinks
