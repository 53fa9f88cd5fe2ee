"""Profile intervals for all the parameters of a fit, in one program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._engine.jvp import implicit
from .._engine.stop import Stop
from .._engine.task import Task
from .._formulations.lagrangian import Lagrangian
from .._jax import control
from .._jax.struct import moving_leaves
from .._linalg.dense.covariance import Covariance
from .._linalg.vectors import ratio
from .._protocol.box import unbounded
from .._protocol.method import Method, Point
from .._protocol.status import is_success
from .._results.fit_result import FitResult, Profile
from .._results.quantile import student_quantile
from . import profile
from .pipeline import Inputs, Settings, layout_of
from .profile import End, Path, pinned

# The task to solve along the profiles, and the probability that an interval misses.
Profiles = tuple[Task, Array] | None


def for_profiles(
    task_of: Callable[[Settings, Inputs], Task],
    settings: Settings,
    inputs: Inputs,
    method: Method | None,
    check: bool,
) -> Profiles:
    """None unless they are wanted. With constraints they keep the fit's method."""
    if inputs.miss is None:
        return None
    settings = settings._replace(history=0, progress=False, callback=None, jac_sparsity=None)
    check = check and (inputs.stop is None or inputs.stop.check)
    own = inputs._replace(stop=Stop(check=check), multipliers=None)
    if not settings.constraints:
        settings, own = settings._replace(method=None), own._replace(method=method)
    return task_of(settings, own), inputs.miss


def with_intervals(
    fit: FitResult,
    task: Task,
    miss: Array,
    point: Point,
    curvature: Covariance | None,
    reported: Any,
    variance: Array | int = 1,
    noise: Array | int = 0,
) -> FitResult:
    """`fit` with its profiles, which are found by solving `task` with one parameter held.

    `curvature` is the inverse Hessian of f at the minimum `point`, or its usual approximation.
    That or its sandwich is `reported`, times `variance`. `noise` adds to the rounding of f.
    """
    if curvature is None:
        raise ValueError(
            "intervals='profile' needs a fit with a covariance, which a matrix-free or very "
            "large one does not have. Leave intervals out."
        )
    own, plain = jnp.diag(reported.balanced()), jnp.diag(curvature.balanced())
    dispersion = variance * jnp.where(curvature.lost | (own <= 0), 1, ratio(own, plain, 1))
    problem, x, f = task.problem, point.x, point.f
    noise += 4 * jnp.finfo(f.dtype).eps * jnp.abs(f)
    task = task.replace(problem=problem.replace(box=problem.box or unbounded(x)))
    miss = jnp.asarray(miss).astype(x.dtype)
    threshold = student_quantile(miss, fit.dof if fit._noise_is_estimated else None) ** 2
    rises = threshold / 2 * dispersion
    paths = profile.paths(task.problem, point, curvature, rises, noise, is_success(fit.status))
    paths = lax.stop_gradient(paths)
    ends = jax.vmap(partial(profile.follow, lax.stop_gradient(task)))(paths)
    lower, upper = jnp.split(_places(task, x, f + jnp.tile(rises, 2), paths, ends), 2)

    below, above = jnp.split(ends.points, 2)
    centre = jnp.broadcast_to(jnp.stack([0 * paths.f[0], paths.f[0]]), (len(x), 1, 2))
    offsets, values = jnp.concatenate([below[:, ::-1], centre, above], axis=1).T
    signs = np.sign(np.arange(len(offsets)) - len(offsets) // 2).astype(x.dtype)[:, None]
    better = ends.kind == profile.IMPROVED
    best, improved = ends.x[jnp.argmin(jnp.where(better, ends.f, jnp.inf))], jnp.any(better)
    layout = layout_of(task)
    seen = Profile(
        level=1 - miss,
        threshold=threshold,
        values=layout.unflatten(x[None, :] + signs * offsets),
        deviances=problem.layout.unflatten(2 * (values - f) / dispersion[None, :]),
        improved=improved,
        best=layout.unflatten(jnp.where(improved, best, x)),
        nfev=jnp.sum(ends.nfev, dtype=jnp.int32),
    )
    intervals = layout.unflatten(lower), layout.unflatten(upper)
    return fit.replace(intervals=intervals, profile=lax.stop_gradient(seen))


def _places(task: Task, x: Array, levels: Array, paths: Path, ends: End) -> Array:
    """The lower ends of the intervals, and then the upper."""
    assert task.problem.box is not None
    places = jnp.tile(lax.stop_gradient(x), 2) + paths.sign * ends.distance
    places = _with_derivatives(task, levels, places, paths, ends)
    places = jnp.where(ends.kind == profile.AT_BOUND, jnp.concatenate(task.problem.box), places)
    places = jnp.where(ends.kind == profile.OPEN, paths.sign * jnp.inf, places)
    # Below a better optimum every threshold is wrong.
    improved = jnp.any(ends.kind == profile.IMPROVED)
    return jnp.where(improved | (ends.kind == profile.FAILED), jnp.nan, places)


def _with_derivatives(task: Task, levels: Array, places: Array, paths: Path, ends: End) -> Array:
    """`places`, as the roots of min f − level. The solves for that run only under a derivative."""
    structure: Any
    leaves, structure = jax.tree.flatten((task, levels))

    @jax.custom_jvp
    def roots(leaves: list[Any], places: Array, paths: Path, ends: End) -> Array:
        return places

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (leaves, _, paths, ends), places = primals, roots(*primals)
        inputs, changes, with_inputs = moving_leaves(leaves, tangents[0])
        crossed = ends.kind == profile.CROSSED

        def excess(given: list[Any], places: Array) -> Array:
            task, levels = structure.unflatten(with_inputs(given))
            starts = jnp.where(paths.moved, places[:, None], ends.x)
            starts = jnp.where(crossed[:, None], starts, paths.x)
            solved = jax.vmap(lambda *own: implicit.solve(pinned(task, *own)))(paths.moved, starts)
            return solved.point.f - levels

        change = jax.jvp(lambda given: excess(given, places), (inputs,), (changes,))[1]
        slope = jax.jvp(lambda at: excess(inputs, at), (places,), (jnp.ones_like(places),))[1]
        change = jnp.where(crossed, -change / jnp.where(crossed, slope, 1), 0)
        if constrained:
            # How an end at the edge of the feasible set moves with that set is not known.
            moves = structure.unflatten(tangents[0])[0]
            limits = moves.formulation.parts, moves.formulation.ends, moves.problem.box
            unknown = jnp.where(ends.kind == profile.AT_CONSTRAINT, jnp.nan, jnp.zeros_like(places))
            for move in jax.tree.leaves(limits):
                if not isinstance(move, SymbolicZero):
                    change += unknown * jnp.sum(move).real.astype(change.dtype)
        return places, change

    constrained = isinstance(task.formulation, Lagrangian)
    roots.defjvp(control.in_present_settings(rule), symbolic_zeros=True)
    return roots(leaves, places, paths, ends)
