"""One end of a profile interval: where min f, over the other parameters, has risen by so much.

At the distance t from the estimate, the height is h = √((min f − f̂) / rise). It is linear in t if
f is quadratic, so secant steps solve h = 1 quickly. They are kept short, so that each solve starts
near its solution and the walk seldom leaps over a ridge.

Reference: Bates and Watts, Nonlinear Regression Analysis and Its Applications, section 6.1.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._engine import loop
from .._engine.task import Task
from .._formulations.lagrangian import Lagrangian
from .._jax import control
from .._protocol.box import Box
from .._protocol.status import Status, first_of, is_success

WALKING, CROSSED, AT_BOUND, AT_CONSTRAINT, OPEN, FAILED, IMPROVED = range(7)
# The points that are kept for a picture.
POINTS = 16
# A step aims to climb this far, and multiplies the distance by no more than this.
_CLIMB, _GROWTH = 0.25, 4
# On the height, and on the distance to a wall as a share of the distance from the estimate.
_TOLERANCE = 1e-4
# Enough to close in on a wall: two for each halving.
_MOST_SOLVES = 80
# A profile is open if, so many times the parameter's scale away, it would still be below the
# threshold after so many more of the longest steps at its present rate.
_FAR, _FURTHER_STEPS = 100, 10


class Path(NamedTuple):
    """Which profile to follow, and what is known of it at the estimate.

    Attributes:
        moved: True for the parameter.
        sign: The side.
        x, f: The estimate.
        rise: The threshold for f − f̂.
        noise: The rounding error of f.
        width: The distance at which a quadratic f would cross, if that is finite; or else zero.
        tangent: How all the parameters would then change with the distance.
        wanted: False if the fit has failed.
    """

    moved: Array
    sign: Array
    x: Array
    f: Array
    rise: Array
    noise: Array
    width: Array
    tangent: Array
    wanted: Array


class ProfileTask(Task):
    """A task with a box, to be solved again and again along a path."""

    path: Path = dataclasses.field(kw_only=True)


class End(NamedTuple):
    """How a walk ended: its `kind`, its `distance`, and the last solution, `x` with its `f`."""

    kind: Array
    distance: Array
    x: Array
    f: Array
    points: Array  # Rows of a distance and its f. The last is repeated.
    nfev: Array


class _Walk(NamedTuple):
    end: End  # While it is walking, with the distance to try next.
    inside: Array  # The furthest distance that is known to be within the interval, ...
    x: Array  # ... the solution there, ...
    tangent: Array  # ... and its rate of change.
    outside: Array  # The nearest distance beyond it at which f was too high, or was not found.
    last: tuple[Array, Array]  # The last distance at which f was found, and its height.
    solves: Array
    kept: Array


def pinned(task: Task, moved: Array, x0: Array) -> Task:
    """`task` from `x0`, with one parameter held there by equal bounds."""
    assert task.problem.box is not None
    box = Box(*(jnp.where(moved, x0, side) for side in task.problem.box))
    return task.replace(problem=task.problem.replace(x0=box.project(x0), box=box))


def follow(task: ProfileTask) -> End:
    path, problem = task.path, task.problem
    assert problem.box is not None

    def own(vector: Array) -> Array:
        return jnp.sum(jnp.where(path.moved, vector, 0))

    room = jnp.abs(own(jnp.where(path.sign > 0, problem.box.upper, problem.box.lower) - path.x))
    size = own(jnp.maximum(jnp.abs(path.x), jnp.maximum(jnp.abs(problem.x0), problem.typical())))
    first = _CLIMB * jnp.where(path.width > 0, jnp.minimum(path.width, size / _CLIMB), size)
    far, least = _FAR * jnp.maximum(size, path.width), 4 * problem.eps * own(jnp.abs(path.x))

    def step(walk: _Walk) -> _Walk:
        t = walk.end.distance
        x0 = jnp.where(
            path.moved, path.x + path.sign * t, walk.x + (t - walk.inside) * walk.tangent
        )
        outcome = loop.run(pinned(task, path.moved, problem.project(x0)))
        x, f, status = outcome.point.x, outcome.point.f, outcome.status
        height = jnp.sqrt(jnp.maximum(f - path.f, 0) / path.rise)
        # Another parameter may head for infinity, while f settles at its infimum.
        solved = is_success(status) | (status == int(Status.NO_MINIMUM))
        # Any feasible point below the threshold is within the interval, minimum or not.
        feasible = solved if isinstance(task.formulation, Lagrangian) else True
        within = feasible & (height < 1)
        at_wall = ~within & (t - walk.inside <= _TOLERANCE * jnp.maximum(t, first) + least)
        ahead, secant = _next_distance(walk, t, height, within, solved)
        slope = (height**2 - walk.last[1] ** 2) / jnp.log(t / walk.last[0])
        levels_off = height**2 + _FURTHER_STEPS * jnp.log(t.dtype.type(_GROWTH)) * slope < 1
        crossed = solved & (jnp.abs(height - 1) <= _TOLERANCE + path.noise / path.rise)
        kind = first_of(
            (feasible & (f < path.f - path.rise / 100 - path.noise), IMPROVED),
            (crossed | (at_wall & solved), CROSSED),
            ((within | at_wall) & (t >= room), AT_BOUND),
            (within & (t > far) & levels_off, OPEN),
            (at_wall & (status == int(Status.INFEASIBLE)), AT_CONSTRAINT),
            (at_wall | (walk.solves >= _MOST_SOLVES), FAILED),
            otherwise=WALKING,
        )
        closer = crossed & (jnp.abs(secant - t) < jnp.abs(t - walk.last[0]))
        ending = jnp.where(closer, secant, jnp.where(kind == AT_CONSTRAINT, walk.inside, t))
        shown = (within | crossed) & (
            jnp.arange(POINTS, dtype=jnp.int32) >= jnp.minimum(walk.kept, POINTS - 1)
        )
        points = jnp.where(shown[:, None], jnp.stack([t, f])[None, :], walk.end.points)
        distance = jnp.minimum(jnp.where(kind == WALKING, ahead, ending), room)
        return _Walk(
            End(kind, distance, x, f, points, walk.end.nfev + outcome.nfev),
            *control.select(within, (t, x, (x - walk.x) / (t - walk.inside)), walk[1:4]),
            jnp.where(within, jnp.where(t < walk.outside, walk.outside, jnp.inf), t),
            control.select(within | solved, (t, jnp.minimum(height, 3)), walk.last),
            walk.solves + 1,
            walk.kept + within.astype(jnp.int32),
        )

    zero, count = jnp.zeros_like(path.f), jnp.int32(0)
    kind = first_of((~path.wanted, FAILED), (room == 0, AT_BOUND), otherwise=WALKING)
    points = jnp.broadcast_to(jnp.stack([zero, path.f]), (POINTS, 2))
    end = End(kind, jnp.minimum(jnp.maximum(first, least), room), path.x, path.f, points, count)
    start = _Walk(end, zero, path.x, path.tangent, zero + jnp.inf, (zero, zero), count, count)
    return control.while_loop(lambda walk: walk.end.kind == WALKING, step, start).end


def _next_distance(
    walk: _Walk, t: Array, height: Array, within: Array, solved: Array
) -> tuple[Array, Array]:
    """The distance to try after t, and the secant's estimate of the end."""
    # A height far above one says little of where the profile crosses.
    height = jnp.minimum(height, 3)
    run = (t - walk.last[0]) / (height - walk.last[1])
    secant = t + (1 - height) * run
    stride = jnp.where(
        run > 0, jnp.where(1 - height < 1.5 * _CLIMB, 1 - height, _CLIMB) * run, jnp.inf
    )
    # A solve from far off may have missed its minimum, so its distance is tried again from nearer.
    onward = jnp.minimum(
        t + jnp.minimum(stride, (_GROWTH - 1) * t),
        jnp.where(t < walk.outside, walk.outside, jnp.inf),
    )
    back = jnp.where(solved & (walk.inside < secant) & (secant < t), secant, (walk.inside + t) / 2)
    return jnp.where(within, onward, back), secant
