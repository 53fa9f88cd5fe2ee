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
from .halt import Halt, active_set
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
    held = None if problem.box is None else active_set(problem, at, halt.height, halt.sizes)
    krylov = Krylov.begin(halt, held) if problem.n > LARGEST_DENSE else None
    count = problem.n if krylov is None else 2
    places = np.arange(count, dtype=np.int32)
    # The directions to probe, with `count` in place of those to pass over.
    axes = None if held is None or krylov is not None else jnp.where(held, count, places)

    def first_stride(frame: Frame, krylov: Krylov | None, last: Any) -> Stride:
        """For the direction after `last`; or after them all, Newton's step plus the escape."""
        due = axes if krylov is None else jnp.where(jnp.any(krylov.found, axis=1), places, count)
        axis = last + 1 if due is None else jnp.min(jnp.where(due > last, due, count))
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

    if krylov is None:
        rows, stride = _along_axes(halt, held, 0 if axes is None else jnp.min(axes))
    else:
        rows, stride = krylov.found, krylov.stride(halt)
    zeros, zero = jnp.zeros_like(at.x), jnp.zeros((), problem.dtype)
    none, yes = jnp.asarray(np.zeros(count, bool)), jnp.asarray(True)
    frame = Frame(rows, none, zeros, zeros, zero, yes, zeros, jnp.asarray(QUADRATIC))
    most = oracle.affordable_evaluations() - 2
    first = Survey(frame, at, at.f, jnp.int32(0), yes, stride, krylov)
    return control.while_loop(lambda s: s.unfinished & (s.evaluations <= most), trip, first)


def _along_axes(halt: Halt, held: Array | None, first: Any) -> tuple[Array, Stride]:
    """A stride along each axis that is not `held`, and that along the `first` of them."""
    strides = halt.problem.eps ** (1 / 3) * halt.sizes
    strides = strides if held is None else jnp.where(held, 0, strides)
    u = jnp.where(np.arange(halt.problem.n, dtype=np.int32) == first, strides, 0)
    return jnp.diag(strides), Stride(u, jnp.int32(first), wall_limit=halt.wall_limit)


def _probe(halt: Halt, oracle: Oracle, state: Survey, count: int) -> tuple[Point, Secant]:
    """Evaluate at both ends of the stride. Returns the forward end, and what the two show."""
    problem, at, box, u = halt.problem, halt.at, halt.problem.box, state.stride.u
    centre = at.x
    if box is not None:
        # A segment that leaves the box is moved back in, so it stays parallel to u. The last
        # stride is a step, and is only projected.
        u_back = -BACK * u
        lower, upper = box.lower - jnp.minimum(u, u_back), box.upper - jnp.maximum(u, u_back)
        centre = jnp.where(state.stride.axis == count, at.x, jnp.clip(at.x, lower, upper))

    def probe(side: Any, pair: tuple[Point, Point]) -> tuple[Point, Point]:
        x = problem.project(centre + entry(np.array([-BACK, 1], u.dtype), side) * u)
        if box is not None:
            # On the bound itself f may have a pole, as x log x has.
            x += problem.eps * (at.x - x)
        return oracle.evaluate(x), pair[0]

    ahead, behind = control.fori_loop(2, probe, (state.probe, state.probe), unroll=False)
    forward, backward = ahead.grad - at.grad, at.grad - behind.grad
    y = (BACK**2 * forward + backward) / (BACK + BACK**2)  # Exact for a cubic.
    slope, front, back = dot(at.grad, u), dot(forward, u), dot(backward, u)
    blocked = None
    if box is not None:
        # If the segment was moved by s, a quadratic adds ±sᵀHu to each side. Take that out.
        shift, chord = centre - at.x, (forward + backward) / (1 + BACK)
        extra, blocked = dot(shift, chord), dot(shift, at.grad) > 0
        y, front, back = jnp.where(extra != 0, chord, y), front - extra, back + extra
    outward, changes = (slope + front, back - slope), (ahead.f - at.f, behind.f - at.f)
    steepest = None if halt.wall_limit is None else jnp.maximum(*outward)
    rise = jnp.minimum(*outward)
    return ahead, Secant(y, slope, front, back / BACK, rise, steepest, *changes, blocked)
