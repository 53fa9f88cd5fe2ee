"""The loop of probes around a halted point. The user's function stands in it once."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._jax import control
from .._linalg.vectors import dot, entry
from .._protocol.method import Point
from .._sizes import LARGEST_DENSE
from .bracket import BACK, QUADRATIC, Frame, Reading, Secant, Stride
from .check import Oracle
from .halt import Halt, movable
from .krylov_directions import Krylov


class Survey(NamedTuple):
    """The state of the loop. In the end, `probe` is at x + newton + escape."""

    frame: Frame
    probe: Point
    noise: Array  # The rounding of f.
    evaluations: Array
    unfinished: Array
    stride: Stride
    krylov: Krylov | None


def survey(halt: Halt, oracle: Oracle) -> Survey:
    """Bracket each axis; in a large problem, the two directions that `Krylov` picks first."""
    problem, at = halt.problem, halt.at
    free = None if problem.box is None else movable(problem, at, halt.sizes)
    krylov = Krylov.begin(halt, free) if problem.n > LARGEST_DENSE else None
    count = problem.n if krylov is None else 2
    places = np.arange(count, dtype=np.int32)

    def first_stride(frame: Frame, krylov: Krylov | None, last: Any) -> Stride:
        """For the direction after `last`; or after them all, Newton's step plus the escape."""
        present = free if krylov is None else jnp.any(krylov.found != 0, axis=1)
        if present is None:
            axis = last + 1
        else:
            axis = jnp.min(jnp.where(present & (places > last), places, count))
        u = jnp.where(axis < count, entry(frame.rows, axis), frame.newton + frame.escape)
        return Stride(u, axis, wall_limit=halt.wall_limit)

    def bracket_step(state: Survey, seen: Secant) -> Survey:
        frame, stride, more = state.frame, state.stride, state.stride.axis < count
        reading = Reading(halt, frame, stride, seen)
        following, settled = reading.following()

        def next_axis() -> tuple[Frame, Stride]:
            after = reading.extended()
            return after, first_stride(after, state.krylov, stride.axis)

        frame, stride = control.cond(settled & more, next_axis, lambda: (frame, following))
        return state._replace(frame=frame, stride=stride, noise=reading.noise, unfinished=more)

    def krylov_step(state: Survey, krylov: Krylov) -> Survey:
        frame = state.frame._replace(rows=krylov.found, lengths=krylov.lengths)
        stride = control.select(krylov.done, first_stride(frame, krylov, -1), krylov.stride(halt))
        return state._replace(frame=frame, stride=stride, krylov=krylov)

    def trip(state: Survey) -> Survey:
        probe, seen = _probe(halt, oracle, state, count)
        state = state._replace(probe=probe, evaluations=state.evaluations + 2)
        if (krylov := state.krylov) is None:
            return bracket_step(state, seen)
        return control.cond(
            krylov.done,
            lambda: bracket_step(state, seen),
            lambda: krylov_step(state, krylov.advance(halt, seen.y)),
        )

    rows, stride = _axes(halt, free) if krylov is None else (krylov.found, krylov.stride(halt))
    zeros, zero = jnp.zeros_like(at.x), jnp.zeros((), problem.dtype)
    none, yes = jnp.asarray(np.zeros(count, bool)), jnp.asarray(True)
    frame = Frame(rows, none, zeros, zeros, zero, yes, zeros, jnp.asarray(QUADRATIC))
    most = oracle.affordable_evaluations() - 2
    first = Survey(frame, at, at.f, jnp.int32(0), yes, stride, krylov)
    return control.while_loop(lambda s: s.unfinished & (s.evaluations <= most), trip, first)


def _axes(halt: Halt, free: Array | None) -> tuple[Array, Stride]:
    """A stride along each axis that is `free`, and the first of them."""
    n, strides = halt.problem.n, halt.problem.eps ** (1 / 3) * halt.sizes
    places, first = np.arange(n, dtype=np.int32), jnp.int32(0)
    if free is not None:
        strides, first = jnp.where(free, strides, 0), jnp.min(jnp.where(free, places, n))
    is_first = places == (0 if free is None else first)
    u = jnp.where(is_first, strides, 0)
    return jnp.diag(strides), Stride(u, first, wall_limit=halt.wall_limit)


def _probe(halt: Halt, oracle: Oracle, state: Survey, count: int) -> tuple[Point, Secant]:
    """Evaluate at both ends of the stride. Returns the forward end, and what the two show."""
    problem, at, box, u = halt.problem, halt.at, halt.problem.box, state.stride.u
    centre = at.x
    if box is not None:
        # A segment that leaves the box is moved back in, so it stays parallel to u. The last
        # stride is a step, and is only projected.
        u_back = -BACK * u
        lower, upper = box.lower - jnp.minimum(u, u_back), box.upper - jnp.maximum(u, u_back)
        centre = jnp.where(
            is_last := state.stride.axis == count, at.x, jnp.clip(at.x, lower, upper)
        )
        margin = jnp.where(is_last, 0, u.dtype.type(problem.eps))

    def probe(side: Any, pair: tuple[Point, Point]) -> tuple[Point, Point]:
        x = problem.project(centre + entry(np.array([-BACK, 1], u.dtype), side) * u)
        if box is not None:
            x += margin * (at.x - x)  # On the bound itself f may have a pole, as x log x has.
        return oracle.evaluate(x), pair[0]

    ahead, behind = control.fori_loop(2, probe, (state.probe, state.probe), unroll=False)
    forward, backward = ahead.grad - at.grad, at.grad - behind.grad
    y = (BACK**2 * forward + backward) / (BACK + BACK**2)  # Exact for a cubic.
    slope, front, back = dot(at.grad, u), dot(forward, u), dot(backward, u)
    if box is not None:
        # If the segment was moved by s, a quadratic adds ±sᵀHu to each side. Take that out.
        chord = (forward + backward) / (1 + BACK)
        extra = dot(ahead.x - (at.x + u), chord)
        y, front, back = jnp.where(extra != 0, chord, y), front - extra, back + extra
    outward, changes = (slope + front, back - slope), (ahead.f - at.f, behind.f - at.f)
    steepest = None if halt.wall_limit is None else jnp.maximum(*outward)
    return ahead, Secant(y, slope, front, back / BACK, jnp.minimum(*outward), steepest, *changes)
