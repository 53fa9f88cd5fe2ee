"""A primal-dual interior-point method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.dense.convexify import convexified_root, row_sums
from ..._linalg.vectors import dot, largest, matvec, norm, ratio, small_matmul
from ..._protocol.box import Box
from ..._protocol.lagrangian import ConstrainedProblem, Scales, Weights
from ..._protocol.method import Point, Step
from ..._protocol.status import Status, first_of
from . import scales as scaling
from .base import Constrained, pushed_inside
from .curvature import guessed_hessian, hessian_at

# These are Wächter and Biegler's: the first μ, the error at which it falls, and by how much; the
# share of the way to a bound that a step may go; and Armijo's constant.
_FIRST_BARRIER, _SOLVED, _REDUCTION = 0.1, 10, 0.2
_TO_BOUNDARY, _ARMIJO = 0.99, 1e-4
# So many steps in a row that are this short mean that the path is blocked.
_BLOCKED, _SHORT = 12, 1e-2
# So does one μ that takes this many steps, besides one for each variable.
_MOST_STEPS = 50


class _Iterate(NamedTuple):
    """Or a step. All is scaled, and slacks come before variables."""

    primal: Array
    multipliers: Array
    lower: Array  # The multipliers of the bounds on `primal`.
    upper: Array


class _System(NamedTuple):
    """Newton's system, reduced to the variables and factorised."""

    root: Array
    matrix: Array
    stiffness: Array
    shift: Array


class _State(NamedTuple):
    weights: Weights
    sides: Array  # The rows that seem active, as SQP keeps them.
    scales: Scales
    hessian: Array
    iterate: _Iterate
    step: _Iterate
    system: _System
    barrier: Array
    penalty: Array
    slope: Array  # Of the merit along the step.
    length: Array
    slacks: Array  # Those of the trial.
    tries: Array  # Trials along this step; −2 at the start, and −1 once that is pushed inside.
    short: Array
    taken: Array


class InteriorPoint(Constrained):
    """A primal-dual interior-point method, for general constraints.

    Inequalities get slacks, and all bounds a logarithmic barrier whose weight μ falls to zero.
    Each step is Newton's, with the inertia corrected, and a line search on the merit
    barrier + ω‖c − s‖ with a second-order correction. `SQP` takes over when μ is small, which puts
    active constraints exactly on their ends; or when the path is blocked, to restore feasibility.
    O((n + m) n²) a step, however many constraints become active.

    Reference: Wächter and Biegler, Mathematical Programming 106 (2006).
    """

    order: ClassVar[int] = 2
    dense: ClassVar[bool] = True

    def default_max_steps(self, n: int) -> int:
        return 3000 + 20 * n

    def init(self, problem: Any) -> Step:
        rows, zero = 0 * problem.blank.aux.multipliers, jnp.zeros((), problem.dtype)
        both, square = (
            jnp.zeros(rows.size + problem.n, zero.dtype),
            jnp.zeros((problem.n,) * 2, zero.dtype),
        )
        nothing, none = _Iterate(both, rows, both, both), jnp.int32(0)
        state = _State(
            Weights(zero + 1, rows), both, Scales(0 * problem.x0, rows, zero), square,
            nothing, nothing, _System(square, problem.blank.aux.jacobian, rows, zero),
            zero + _FIRST_BARRIER, zero, zero, zero, rows, none - 2, none, none,
        )  # fmt: skip
        return Step(state, problem.x0)

    def step(self, problem: Any, state: _State, current: Point, point: Point) -> Step:
        m, first, finite = len(state.slacks), state.tries == -2, jnp.isfinite(point.f)
        hessian, _ = hessian_at(
            problem, state.hessian, state.weights, current, point, finite, jnp.asarray(False)
        )
        scales = control.rarely(
            state.tries < 0,
            lambda: _first_scales(problem, state.scales, point, hessian),
            state.scales,
            cheap=True,
        )
        if not problem.exact_hessian:
            hessian = jnp.where(state.tries < 0, guessed_hessian(scales), hessian)
        view = _Scaled(problem, scales)
        reached = _reached(view, state, point)
        accepted = finite & ((state.tries < 0) | _descends(view, state, current, point, reached))

        def advanced() -> _State:
            moved = state._replace(scales=scales, hessian=hessian, iterate=reached)
            return _with_newton_step(view, moved, point.bare())

        after = control.rarely(accepted & ~first, advanced, _backtracked(state), cheap=True)
        primal = after.iterate.primal + after.length * after.step.primal
        corrects = ~accepted & finite & (state.tries == 0)
        primal = jnp.where(corrects, _corrected(view, state, point, reached), primal)
        estimate = after.iterate.multipliers + after.length * after.step.multipliers
        after = after._replace(
            weights=after.weights._replace(multipliers=estimate * ratio(scales.f, scales.rows)),
            scales=scales,
            slacks=primal[:m],
            length=jnp.where(corrects, state.length, after.length),
            tries=jnp.where(first, -1, after.tries),
        )

        solved = after.barrier < problem.eps**0.5
        blocked = (after.short >= _BLOCKED) | (after.taken >= _MOST_STEPS + problem.n)
        blocked |= ~(after.length > problem.eps**0.5) | ~jnp.isfinite(after.slope)
        ends = ~first & (solved | blocked)
        inside = pushed_inside(
            problem.x0, problem.sides, jnp.where(finite, scales.x, problem.typical())
        )
        return Step(
            control.select(ends, _handed_over(view, after, solved), after),
            jnp.where(first, inside, jnp.where(ends, point.x, primal[m:] * scales.x)),
            accepted=accepted,
            completed=accepted & (state.tries >= 0),
            status=first_of((ends, Status.STALLED)),
            x_change=jnp.inf,
            f_change=jnp.inf,
        )


class _Scaled:
    """The problem in scaled slacks and variables."""

    def __init__(self, problem: ConstrainedProblem, scales: Scales) -> None:
        self.problem, self.scales, self.m = problem, scales, len(scales.rows)
        units = jnp.concatenate([scales.rows, scales.x])
        self.ends = Box(*(end / units for end in problem.all_ends))
        self.fixed = self.ends.lower == self.ends.upper
        self.bounded = tuple(jnp.isfinite(end) & ~self.fixed for end in self.ends)

    def gaps(self, primal: Array) -> tuple[Array, Array]:
        """To the lower and upper bounds; one where there is none."""
        below, above = self.bounded
        return jnp.where(below, primal - self.ends.lower, 1), jnp.where(
            above, self.ends.upper - primal, 1
        )

    def residual(self, point: Point, primal: Array) -> Array:
        return point.aux.values / self.scales.rows - primal[: self.m]

    def longest(self, primal: Array, step: Array) -> Array:
        (below, above), (to_lower, to_upper) = self.bounded, self.gaps(primal)
        return jnp.minimum(
            _share(to_lower, jnp.where(below, step, 0)),
            _share(to_upper, jnp.where(above, -step, 0)),
        )


def _share(gaps: Array, step: Array) -> Array:
    """How much of `step`, at most all, keeps the `gaps` positive."""
    return jnp.min(jnp.where(step < 0, ratio(-_TO_BOUNDARY * gaps, step), 1), initial=1)


def _first_scales(problem: ConstrainedProblem, old: Scales, at: Point, hessian: Array) -> Scales:
    lengths = scaling.first_lengths(problem, old.x, at, hessian)
    return scaling.updated(problem, Scales(lengths, 0 * old.rows, old.f), at, hessian)


def _reached(view: _Scaled, state: _State, point: Point) -> _Iterate:
    """The iterate that the trial would be."""
    old, step, m = state.iterate, state.step, view.m
    values, ends = point.aux.values / view.scales.rows, Box(*(end[:m] for end in view.ends))
    starts, x = state.tries < 0, point.x / view.scales.x
    slacks = jnp.where(starts, pushed_inside(values, ends, jnp.ones_like(values)), state.slacks)
    # A constraint's own value is the better slack wherever it lies further inside.
    depth = [jnp.minimum(s - ends.lower, ends.upper - s) for s in (values, slacks)]
    primal = jnp.concatenate([jnp.where(depth[0] >= depth[1], values, slacks), x])

    share = jnp.minimum(_share(old.lower, step.lower), _share(old.upper, step.upper))
    duals = []
    for present, gap, dual in zip(
        view.bounded,
        view.gaps(primal),
        (old.lower + share * step.lower, old.upper + share * step.upper),
        strict=True,
    ):
        central, spread = state.barrier / gap, view.problem.eps**-0.6
        kept = jnp.clip(dual, central / spread, central * spread)
        duals.append(jnp.where(present, jnp.where(starts, jnp.minimum(central, 1), kept), 0))
    multipliers = old.multipliers + state.length * step.multipliers
    return _Iterate(
        primal, jnp.where(view.fixed[:m], multipliers, (duals[1] - duals[0])[:m]), *duals
    )


def _descends(
    view: _Scaled, state: _State, current: Point, point: Point, reached: _Iterate
) -> Array:
    old, new = state.iterate.primal, reached.primal
    before, after = norm(view.residual(current, old)), norm(view.residual(point, new))
    values = [p.aux.objective.f / view.scales.f for p in (current, point)]
    logs = sum(jnp.sum(jnp.log(b / a)) for a, b in zip(view.gaps(old), view.gaps(new), strict=True))
    rise = values[1] - values[0] - state.barrier * logs + state.penalty * (after - before)
    noise = 10 * view.problem.eps * (jnp.abs(values[0]) + state.penalty)
    return (rise <= _ARMIJO * state.length * state.slope + noise) & (
        after <= jnp.maximum(before, 1) * 2
    )


def _backtracked(state: _State) -> _State:
    return state._replace(length=state.length / 2, tries=state.tries + 1)


def _solved(view: _Scaled, system: _System, force: Array, residual: Array) -> Array:
    """The step in slacks and variables that balances `force` and removes `residual`."""
    rhs = force + matvec(system.matrix.T, system.stiffness * residual)
    dx = -matvec(system.root, matvec(system.root.T, jnp.where(view.fixed[view.m :], 0, rhs)))
    return jnp.concatenate([matvec(system.matrix, dx) + residual, dx])


def _corrected(view: _Scaled, state: _State, point: Point, reached: _Iterate) -> Array:
    """The trial, moved so as to undo what the constraints' curvature has added to the residual."""
    step = _solved(
        view, state.system, jnp.zeros_like(point.x), view.residual(point, reached.primal)
    )
    step = jnp.where(view.fixed, 0, step)
    return reached.primal + view.longest(reached.primal, step) * step


def _with_newton_step(view: _Scaled, state: _State, at: Point) -> _State:
    m, scales, eps, now = view.m, view.scales, view.problem.eps, state.iterate
    lengths = jnp.where(view.fixed[m:], 0, scales.x)
    matrix = at.aux.jacobian * lengths[None, :] / scales.rows[:, None]
    gradient = at.aux.objective.grad * lengths / scales.f
    hessian = lengths[:, None] * state.hessian * (lengths / scales.f)[None, :]
    (to_lower, to_upper), residual = view.gaps(now.primal), view.residual(at, now.primal)

    unbalanced = gradient + matvec(matrix.T, now.multipliers) + (now.upper - now.lower)[m:]
    products = jnp.concatenate([now.lower * to_lower, now.upper * to_upper])
    off_centre = jnp.where(jnp.concatenate(view.bounded), products - state.barrier, 0)
    error = jnp.maximum(
        largest(jnp.concatenate([unbalanced, off_centre]))
        / jnp.maximum(largest(now.multipliers), 1),
        largest(residual),
    )
    lowered = jnp.minimum(_REDUCTION * state.barrier, state.barrier**1.5)
    barrier = jnp.where(error <= _SOLVED * state.barrier, lowered, state.barrier)

    central = [
        jnp.where(has, barrier / gap, 0)
        for has, gap in zip(view.bounded, (to_lower, to_upper), strict=True)
    ]
    push, walls = central[1] - central[0], now.lower / to_lower + now.upper / to_upper
    # An equality is a very stiff spring about its last multiplier, so it may depend on others.
    stiffness = jnp.where(view.fixed[:m], eps**-0.6, jnp.minimum(walls[:m], eps**-0.6))
    base = jnp.where(view.fixed[:m], now.multipliers, push[:m])
    curved = hessian + jnp.diag(jnp.where(view.fixed[m:], 1, walls[m:] + eps**0.75))
    whole = curved + small_matmul(matrix.T * stiffness[None, :], matrix)
    damping = row_sums(hessian) + eps * jnp.diag(whole)
    root, _, shift = convexified_root(whole, None, damping, state.system.shift)
    system = _System(root, matrix, stiffness, shift)
    linear = _solved(view, system, gradient + push[m:] + matvec(matrix.T, base), residual)
    primal, multipliers = jnp.where(view.fixed, 0, linear), base + stiffness * linear[:m]
    step = _Iterate(
        primal,
        multipliers - now.multipliers,
        central[0] - now.lower - now.lower / to_lower * primal,
        central[1] - now.upper + now.upper / to_upper * primal,
    )

    descent, violation = dot(gradient, primal[m:]) + dot(push, primal), norm(residual)
    mended = violation - norm((linear - primal)[:m])
    needed = jnp.maximum(
        1.5 * norm(multipliers), jnp.where(mended > eps**0.5, ratio(2 * descent, mended), 0)
    )
    penalty = jnp.maximum(needed, jnp.sqrt(needed * state.penalty))
    furthest = ratio(10 * jnp.maximum(largest(now.primal[m:]), 1), largest(primal[m:]), 1)
    return state._replace(
        step=step,
        system=system,
        barrier=barrier,
        penalty=penalty,
        slope=jnp.minimum(descent - penalty * mended, 0),
        length=jnp.minimum(view.longest(now.primal, primal), furthest),
        tries=jnp.int32(0),
        short=jnp.where(state.length < _SHORT, state.short + 1, 0),
        taken=jnp.where(barrier < state.barrier, 0, state.taken + 1),
    )


def _handed_over(view: _Scaled, state: _State, solved: Array) -> _State:
    """A bound is active if its multiplier exceeds its gap. Off the path neither says much."""
    now, (to_lower, to_upper) = state.iterate, view.gaps(state.iterate.primal)
    sides = jnp.where(now.upper > to_upper, 1, jnp.where(now.lower > to_lower, -1, 0 * to_lower))
    kept = solved & ((sides != 0) | view.fixed)[: view.m]
    multipliers = jnp.where(kept, now.multipliers * view.scales.f / view.scales.rows, 0)
    return state._replace(
        weights=state.weights._replace(multipliers=multipliers), sides=jnp.where(solved, sides, 0)
    )
