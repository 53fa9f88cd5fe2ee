"""One end of a profile interval: where min f, over the other parameters, has risen by so much.

At the distance t from the estimate, the height is h = √((min f − f̂) / rise). It is linear in t if
f is quadratic, so secant steps solve h = 1 quickly. They are kept short, so that each solve starts
near its solution and the walk seldom leaps over a ridge.

Reference: Bates and Watts, Nonlinear Regression Analysis and Its Applications, section 6.1.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._engine import loop
from .._engine.task import Task
from .._engine.vmap import batching
from .._formulations.lagrangian import Lagrangian
from .._jax import control
from .._linalg.dense.covariance import Covariance
from .._linalg.vectors import ratio, safe_sqrt
from .._protocol.box import Box
from .._protocol.method import Point
from .._protocol.problem import Problem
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
    """Which profile to follow, and what is known of it at the estimate."""

    moved: Array  # True for the parameter.
    sign: Array
    x: Array
    f: Array
    rise: Array  # The threshold for f − f̂.
    noise: Array  # The rounding error of f.
    tangent: Array  # How all the parameters would change with the distance, were f quadratic.
    wanted: Array  # False if the fit has failed, or rounding hides the threshold.
    room: Array  # The distance to the bound, ...
    first: Array  # ... of the first step, ...
    far: Array  # ... beyond which a profile may be open, ...
    least: Array  # ... and that rounding allows.


class _ProfileTask(Task):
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


def paths(
    problem: Problem, point: Point, curvature: Covariance, rises: Array, noise: Array, found: Array
) -> Path:
    """From the minimum `point`, if it was `found`: each lower side, and then each upper."""
    assert problem.box is not None
    x, n, balanced, units = point.x, problem.n, curvature.balanced(), curvature.units
    own = jnp.where(curvature.lost, 0, jnp.diag(balanced))
    tangents = jnp.nan_to_num(ratio(balanced * units[None, :], (own * units)[:, None]))
    # Where a quadratic f would cross, if that is finite; or else zero.
    widths = jnp.nan_to_num(units * safe_sqrt(2 * rises * own), posinf=0)
    sizes = jnp.maximum(jnp.abs(x), jnp.maximum(jnp.abs(problem.x0), problem.typical()))
    firsts = _CLIMB * jnp.where(widths > 0, jnp.minimum(widths, sizes / _CLIMB), sizes)

    def path(index: Array, bound: Array) -> Path:
        i, sign = index % n, jnp.where(index < n, -1, 1).astype(x.dtype)
        return Path(
            jnp.arange(n) == i, sign, x, point.f, rises[i], noise, sign * tangents[i],
            wanted=found & (noise < rises[i] / 2), room=jnp.abs(bound - x[i]), first=firsts[i],
            far=_FAR * jnp.maximum(sizes, widths)[i], least=4 * problem.eps * jnp.abs(x[i]),
        )  # fmt: skip

    return jax.vmap(path)(jnp.arange(2 * n), jnp.concatenate(problem.box))


def pinned(task: Task, moved: Array, x0: Array) -> Task:
    """`task` from `x0`, with one parameter held there by equal bounds."""
    assert task.problem.box is not None
    box = Box(*(jnp.where(moved, x0, side) for side in task.problem.box))
    return task.replace(problem=task.problem.replace(x0=box.project(x0), box=box))


def follow(task: Task, path: Path) -> End:
    """Walk along `path`. A batch of walks is scheduled as one of solves is."""
    return batching.run(_ProfileTask(**vars(task), path=path), _walk)


def _walk(task: _ProfileTask) -> End:
    path, zero, count = task.path, jnp.zeros_like(task.path.f), jnp.int32(0)
    kind = first_of((~path.wanted, FAILED), (path.room == 0, AT_BOUND), otherwise=WALKING)
    distance = jnp.minimum(jnp.maximum(path.first, path.least), path.room)
    points = jnp.broadcast_to(jnp.stack([zero, path.f]), (POINTS, 2))
    end = End(kind, distance, path.x, path.f, points, count)
    start = _Walk(end, zero, path.x, path.tangent, zero + jnp.inf, (zero, zero), count, count)
    return control.while_loop(lambda w: w.end.kind == WALKING, lambda w: _step(task, w), start).end


def _step(task: _ProfileTask, walk: _Walk) -> _Walk:
    path, t = task.path, walk.end.distance
    x0 = jnp.where(path.moved, path.x + path.sign * t, walk.x + (t - walk.inside) * walk.tangent)
    outcome = loop.run(pinned(task, path.moved, task.problem.project(x0)))
    x, f, status = outcome.point.x, outcome.point.f, outcome.status
    height = jnp.sqrt(jnp.maximum(f - path.f, 0) / path.rise)
    # Another parameter may head for infinity, while f settles at its infimum.
    solved = is_success(status) | (status == int(Status.NO_MINIMUM))
    # Any feasible point below the threshold is within the interval, minimum or not.
    feasible = solved if isinstance(task.formulation, Lagrangian) else True
    within = feasible & (height < 1)
    at_wall = ~within & (t - walk.inside <= _TOLERANCE * jnp.maximum(t, path.first) + path.least)
    ahead, secant = _next_distance(walk, t, height, within, solved)
    slope = (height**2 - walk.last[1] ** 2) / jnp.log(t / walk.last[0])
    levels_off = height**2 + _FURTHER_STEPS * jnp.log(t.dtype.type(_GROWTH)) * slope < 1
    crossed = solved & (jnp.abs(height - 1) <= _TOLERANCE + path.noise / path.rise)
    kind = first_of(
        (feasible & (f < path.f - path.rise / 100 - path.noise), IMPROVED),
        (crossed | (at_wall & solved), CROSSED),
        ((within | at_wall) & (t >= path.room), AT_BOUND),
        (within & (t > path.far) & levels_off, OPEN),
        (at_wall & (status == int(Status.INFEASIBLE)), AT_CONSTRAINT),
        (at_wall | (walk.solves >= _MOST_SOLVES), FAILED),
        otherwise=WALKING,
    )
    closer = crossed & (jnp.abs(secant - t) < jnp.abs(t - walk.last[0]))
    ending = jnp.where(closer, secant, jnp.where(kind == AT_CONSTRAINT, walk.inside, t))
    unused = jnp.arange(POINTS, dtype=jnp.int32) >= jnp.minimum(walk.kept, POINTS - 1)
    shown = (within | crossed) & unused
    points = jnp.where(shown[:, None], jnp.stack([t, f])[None, :], walk.end.points)
    distance = jnp.minimum(jnp.where(kind == WALKING, ahead, ending), path.room)
    return _Walk(
        End(kind, distance, x, f, points, walk.end.nfev + outcome.nfev),
        *control.select(within, (t, x, (x - walk.x) / (t - walk.inside)), walk[1:4]),
        jnp.where(within, jnp.where(t < walk.outside, walk.outside, jnp.inf), t),
        control.select(within | solved, (t, jnp.minimum(height, 3)), walk.last),
        walk.solves + 1,
        walk.kept + within.astype(jnp.int32),
    )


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
