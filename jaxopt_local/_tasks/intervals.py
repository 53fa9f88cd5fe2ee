"""Profile intervals for all the parameters of a fit, in one program."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._engine.jvp import implicit
from .._engine.stop import Stop
from .._engine.task import Outcome, Task
from .._engine.vmap import batching
from .._formulations.lagrangian import Lagrangian
from .._jax import control
from .._linalg.dense.covariance import Covariance
from .._linalg.vectors import ratio, safe_sqrt
from .._protocol.box import unbounded
from .._protocol.status import is_success
from .._results.fit_result import FitResult, Profile
from .._results.quantile import student_quantile
from .pipeline import Inputs, Settings, layout_of
from .profile import (
    AT_BOUND,
    AT_CONSTRAINT,
    CROSSED,
    FAILED,
    IMPROVED,
    OPEN,
    End,
    Path,
    ProfileTask,
    follow,
    pinned,
)


def read_errors(cov: Any, intervals: Any, level: Any, prox: Any) -> tuple[bool, Any]:
    """Whether the sandwich is wanted, and 1 − `level` if profiles are."""
    for name, given, choice in (("cov", cov, "sandwich"), ("intervals", intervals, "profile")):
        if given is not None and not (isinstance(given, str) and given == choice):
            raise ValueError(f"{name} must be {choice!r} or None, not {given!r}.")
        if given is not None and prox is not None:
            raise ValueError(f"A fit with prox has no standard errors. Leave {name} out.")
    known = not isinstance(level, jax.core.Tracer)
    if np.ndim(level) != 0 or isinstance(level, str | None) or (known and not 0 < level < 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return cov is not None, None if intervals is None else 1 - level


class Estimate(NamedTuple):
    """What profiles need to know of a fit.

    Attributes:
        x, f: The minimum that it found.
        curvature: The inverse of the Hessian of f, or of its usual approximation.
        dispersion: For each parameter, its variance over that on the diagonal of `curvature`.
        noise: The rounding error of f.
    """

    x: Array
    f: Array
    curvature: Covariance
    dispersion: Array
    noise: Array

    @staticmethod
    def of(
        outcome: Outcome, curvature: Covariance | None, reported: Any, variance: Any, noise: Any
    ) -> "Estimate":
        """`reported` is the `curvature` or its sandwich, to be multiplied by `variance`."""
        if curvature is None:
            raise ValueError(
                "intervals='profile' needs a fit with a covariance, which a matrix-free or very "
                "large one does not have. Leave intervals out."
            )
        own, plain = jnp.diag(reported.balanced()), jnp.diag(curvature.balanced())
        shares = jnp.where(curvature.lost | (own <= 0), 1, ratio(own, plain, 1))
        x, f = outcome.point.x, outcome.point.f
        noise += 4 * jnp.finfo(f.dtype).eps * jnp.abs(f)
        return Estimate(x, f, curvature, variance * shares, noise)


def for_profiles(
    settings: Settings, inputs: Inputs, method: Any, check: bool
) -> tuple[Settings, Inputs]:
    """The arguments of the solves along a profile. With constraints they keep the fit's method."""
    settings = settings._replace(history=0, progress=False, callback=None, sparsity=None)
    check = check and (inputs.stop is None or inputs.stop.check)
    inputs = inputs._replace(stop=Stop(check=check), multipliers=None)
    if settings.constraints:
        return settings, inputs
    return settings._replace(method=None), inputs._replace(method=method)


def with_intervals(fit: FitResult, task: Task, estimate: Estimate, miss: Array) -> FitResult:
    """`fit` with its profiles, which are found by solving `task` with one parameter held."""
    problem, (x, f, *_) = task.problem, estimate
    box = problem.box or unbounded(x)
    task = task.replace(problem=problem.replace(box=box))
    miss = jnp.asarray(miss).astype(x.dtype)
    threshold = student_quantile(miss, fit.dof if fit._noise_is_estimated else None) ** 2
    rises = threshold / 2 * estimate.dispersion
    paths = lax.stop_gradient(_paths(estimate, rises, is_success(fit.status)))
    fields = vars(lax.stop_gradient(task))
    ends = jax.vmap(lambda path: batching.run(ProfileTask(**fields, path=path), follow))(paths)

    places = jnp.tile(lax.stop_gradient(x), 2) + paths.sign * ends.distance
    places = _with_derivatives(task, f + jnp.tile(rises, 2), places, paths, ends)
    places = jnp.where(ends.kind == AT_BOUND, jnp.concatenate(box), places)
    places = jnp.where(ends.kind == OPEN, paths.sign * jnp.inf, places)
    # Below a better optimum every threshold is wrong.
    improved = jnp.any(ends.kind == IMPROVED)
    lower, upper = jnp.split(jnp.where(improved | (ends.kind == FAILED), jnp.nan, places), 2)

    below, above = jnp.split(ends.points, 2)
    centre = jnp.broadcast_to(jnp.stack([0 * paths.f[0], paths.f[0]]), (len(x), 1, 2))
    offsets, values = jnp.concatenate([below[:, ::-1], centre, above], axis=1).T
    signs = np.sign(np.arange(len(offsets)) - len(offsets) // 2).astype(x.dtype)[:, None]
    best = ends.x[jnp.argmin(jnp.where(ends.kind == IMPROVED, ends.f, jnp.inf))]
    layout = layout_of(task)
    profile = Profile(
        level=1 - miss,
        threshold=threshold,
        values=layout.unflatten(x[None, :] + signs * offsets),
        deviances=problem.layout.unflatten(2 * (values - f) / estimate.dispersion[None, :]),
        improved=improved,
        best=layout.unflatten(jnp.where(improved, best, x)),
        nfev=jnp.sum(ends.nfev, dtype=jnp.int32),
    )
    intervals = layout.unflatten(lower), layout.unflatten(upper)
    return fit.replace(intervals=intervals, profile=lax.stop_gradient(profile))


def _paths(estimate: Estimate, rises: Array, wanted: Array) -> Path:
    """The lower side of each parameter, and then the upper."""
    x, f, curvature, _, noise = estimate
    balanced, units = curvature.balanced(), curvature.units
    own = jnp.where(curvature.lost, 0, jnp.diag(balanced))
    widths = units * safe_sqrt(2 * rises * own)
    tangents = ratio(balanced * units[None, :], (own * units)[:, None])

    def path(index: Array) -> Path:
        i, sign = index % len(x), jnp.where(index < len(x), -1, 1).astype(x.dtype)
        width, resolved = jnp.nan_to_num(widths[i], posinf=0), noise < rises[i] / 2
        moved, tangent = jnp.arange(len(x)) == i, sign * jnp.nan_to_num(tangents[i])
        return Path(moved, sign, x, f, rises[i], noise, width, tangent, wanted & resolved)

    return jax.vmap(path)(jnp.arange(2 * len(x)))


def _with_derivatives(task: Task, levels: Array, places: Array, paths: Path, ends: End) -> Array:
    """`places`, as the roots of min f − level. The solves for that run only under a derivative."""
    structure: Any
    leaves, structure = jax.tree.flatten((task, levels))

    @jax.custom_jvp
    def roots(leaves: list[Any], places: Array, paths: Path, ends: End) -> Array:
        return places

    def rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (leaves, _, paths, ends), places = primals, roots(*primals)
        moving = {i: v for i, v in enumerate(tangents[0]) if not isinstance(v, SymbolicZero)}
        inputs, crossed = {i: leaves[i] for i in moving}, ends.kind == CROSSED

        def excess(given: dict[int, Any], places: Array) -> Array:
            task, levels = structure.unflatten([given.get(i, v) for i, v in enumerate(leaves)])
            starts = jnp.where(paths.moved, places[:, None], ends.x)
            starts = jnp.where(crossed[:, None], starts, paths.x)
            solved = jax.vmap(lambda *own: implicit.solve(pinned(task, *own)))(paths.moved, starts)
            return solved.point.f - levels

        change = jax.jvp(lambda given: excess(given, places), (inputs,), (moving,))[1]
        slope = jax.jvp(lambda at: excess(inputs, at), (places,), (jnp.ones_like(places),))[1]
        change = jnp.where(crossed, -change / jnp.where(crossed, slope, 1), 0)
        if constrained:
            # How an end at the edge of the feasible set moves with that set is not known.
            moves = structure.unflatten(tangents[0])[0]
            limits = moves.formulation.parts, moves.formulation.ends, moves.problem.box
            unknown = jnp.where(ends.kind == AT_CONSTRAINT, jnp.nan, jnp.zeros_like(places))
            for move in jax.tree.leaves(limits):
                if not isinstance(move, SymbolicZero):
                    change += unknown * jnp.sum(move).real.astype(change.dtype)
        return places, change

    constrained = isinstance(task.formulation, Lagrangian)
    roots.defjvp(control.in_present_settings(rule), symbolic_zeros=True)
    return roots(leaves, places, paths, ends)
