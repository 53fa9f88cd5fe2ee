"""The loop of probes around a halted point. The user's function stands in it once."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import control
from .._protocol.equation_scales import magnitudes
from .._protocol.method import Point
from .._protocol.problem import Problem
from .._sizes import LARGEST_DENSE
from . import bracket, shapes
from .bracket import Frame, Stride
from .check import Oracle
from .halt import Halt
from .krylov_directions import Krylov


class Survey(NamedTuple):
    """The state of the loop. Once it is `complete`, `probe` is at x + newton + escape."""

    frame: Frame
    probe: Point
    noise: Array  # The rounding of f.
    evaluations: Array
    complete: Array
    stride: Stride
    krylov: Krylov | None


def survey(halt: Halt, oracle: Oracle) -> Survey:
    """Bracket each axis; in a large problem, the two directions that `Krylov` picks first."""
    problem, at = halt.problem, halt.at
    strides = problem.eps ** (1 / 3) * halt.sizes
    free = None if problem.box is None else _movable(problem, at, halt.sizes)
    krylov = Krylov.begin(halt, free) if problem.n > LARGEST_DENSE else None
    count = problem.n if krylov is None else 2
    places = np.arange(count, dtype=np.int32)

    def first_stride(frame: Frame, krylov: Krylov | None, last: Any) -> Stride:
        """For the direction after `last`; or after them all, Newton's step plus the escape."""
        present = free if krylov is None else jnp.any(krylov.found != 0, axis=1)
        if present is None:
            index = last + 1
        else:
            index = jnp.min(jnp.where(present & (places > last), places, count))
        if krylov is None:
            u = jnp.where(places == index, strides, 0)
        else:
            u = krylov.found[jnp.minimum(index, 1)]
        return Stride(jnp.where(index < count, u, frame.newton + frame.escape), jnp.asarray(index))

    def bracket_step(state: Survey, seen: shapes.Secant) -> Survey:
        frame, stride, complete = state.frame, state.stride, state.stride.axis == count
        reading, following, settled = bracket.read(halt, frame, stride, seen)

        def next_axis() -> tuple[Frame, Stride]:
            after = bracket.extended(halt, frame, stride, seen, reading)
            return after, first_stride(after, state.krylov, stride.axis)

        frame, stride = control.cond(settled & ~complete, next_axis, lambda: (frame, following))
        return state._replace(frame=frame, stride=stride, noise=reading.noise, complete=complete)

    def krylov_step(state: Survey, seen: shapes.Secant) -> Survey:
        assert state.krylov is not None
        krylov = state.krylov.advance(halt, seen.y)
        frame = state.frame._replace(lengths=krylov.lengths)
        stride = control.select(krylov.done, first_stride(frame, krylov, -1), _trial(halt, krylov))
        return state._replace(frame=frame, stride=stride, krylov=krylov)

    def trip(state: Survey) -> Survey:
        ahead, behind = _probes(halt, oracle, state, count)
        seen = shapes.secant(problem, at, state.stride.u, ahead, behind)
        state = state._replace(probe=ahead, evaluations=state.evaluations + 2)
        if state.krylov is None:
            return bracket_step(state, seen)
        return control.cond(
            state.krylov.done, lambda: bracket_step(state, seen), lambda: krylov_step(state, seen)
        )

    frame = Frame.blank(count, at.x)
    most = (oracle.budget // oracle.calls if oracle.calls > 1 else oracle.budget) - 2
    stride = first_stride(frame, None, np.int32(-1)) if krylov is None else _trial(halt, krylov)
    first = Survey(frame, at, at.f, jnp.int32(0), jnp.asarray(False), stride, krylov)
    return control.while_loop(lambda s: ~s.complete & (s.evaluations <= most), trip, first)


def loosely_held(problem: Problem, at: Point) -> Array:
    """The variables on a bound whose multipliers are about zero, so that a saddle may remain."""
    return _movable(problem, at, magnitudes(problem, at.x)) & ~problem.free(at.x, at.grad)


def _movable(problem: Problem, at: Point, sizes: Array) -> Array:
    """The variables that no bound holds, with a slope below √ε|f| / size counted as none."""
    grad = jnp.where(jnp.abs(at.grad) * sizes <= problem.eps**0.5 * jnp.abs(at.f), 0, at.grad)
    return problem.free(at.x, grad)


def _trial(halt: Halt, krylov: Krylov) -> Stride:
    return Stride(krylov.stride(halt), jnp.int32(-1))


def _probes(halt: Halt, oracle: Oracle, state: Survey, count: int) -> tuple[Point, Point]:
    (u, index, *_), like, problem = state.stride, state.probe, halt.problem
    ahead, behind = shapes.ends(problem, halt.at.x, u)
    if problem.box is not None:
        ahead = jnp.where(is_last := index == count, halt.at.x + u, ahead)
        margin = jnp.where(is_last, 0, u.dtype.type(problem.eps))

    def probe(side: Any, pair: tuple[Point, Point]) -> tuple[Point, Point]:
        x = problem.project(jnp.where(side == 0, behind, ahead))
        if problem.box is not None:
            x += margin * (halt.at.x - x)  # On the bound itself f may have a pole, as x log x has.
        return oracle.evaluate(x), pair[0]

    return control.fori_loop(2, probe, (like, like), unroll=False)
