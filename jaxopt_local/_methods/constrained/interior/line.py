"""From an accepted point to the next step."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._jax import control
from ...._linalg.kkt import Matrix
from ...._linalg.vectors import dot, largest, ratio
from ...._protocol.lagrangian import ConstrainedProblem, Scales, excess, to_nearest_end
from ...._protocol.method import Point
from ..base import pushed_inside
from ..scales import first_lengths, violation_of, warm_lengths
from ..verdict.errors import Errors, Terms
from .newton import FIRST_SHIFT, REACH, Iterate, Model, Walls, newton_step
from .state import ACTIVE, FIRST, INSIDE, MOST_FAILURES, RESTORING, STEP, Line, State

# The first and highest μ, in the scale of f; and that of a run which is to stay near its start.
FIRST_BARRIER, _NEARBY = 0.1, 1e-4
# The share of the way to a bound that a step may go, and a share of a step that is very short.
_TO_BOUNDARY, _SHORT = 0.995, 0.01
# After a failure on the active set, μ must fall by this before the next visit.
_CLOSER = 1e-5
# On the active set, the decrement or the other errors must fall to these shares of their least.
# A set that changes by a few entries a step is sooner found from the path.
_PROGRESS, _PROGRESS_OF_SET = (0.8, 0.95), (0.25, 0.5)
# Damping, in the scales: after one rejected trial, at the most, and to hold a stationary x still.
_CUT, _MOST_CUT, _STILL = 1e-6, 1e-2, 1e-3
# The least share of a variable's scale that a later run keeps.
_RESCALING = 1e-6


def units_of(scales: Scales) -> Array:
    return jnp.concatenate([scales.rows, scales.x])[None, :]


def softness(scales: Scales, entry: Array) -> Array:
    """R, such that restoration minimises Σ (c − s)²/2R. Its multipliers start near one."""
    return entry / scales.f * scales.rows * scales.rows


def advanced(problem: ConstrainedProblem, walls: Walls, old: State, at: Point, p: Array) -> State:
    """With `at` as the iterate. The state already has the Hessian there."""
    m, eps, pattern, values = walls.m, problem.eps, problem.pattern, at.aux.values
    hessian = Matrix(old.hessian, pattern and pattern.hessian)
    jacobian = Matrix(at.aux.jacobian, pattern and pattern.jacobian)
    state = _rescaled(problem, old, at, hessian, jacobian)
    scales, restoring = state.scales, state.phase == RESTORING
    highest = _highest_barrier(problem, state)
    now, gaps = _iterate(problem, walls, state, at, p, highest)

    residual, compliance = values - now.p[:m], softness(scales, state.entry)
    soft = jnp.where(restoring, compliance, 0)
    violation, unmet = violation_of(residual, scales), residual - soft * now.y
    terms = Terms.at(at, jacobian, now.y, scales._replace(x=state.shortest), eps)
    # While restoring, the squared violation stands for f.
    squared = scales.f * violation**2 / (2 * state.entry)
    terms = terms._replace(f=jnp.where(restoring, squared, terms.f))
    # Rounding makes dependent rows inconsistent, and their multipliers would drift.
    unmet = jnp.where(jnp.abs(unmet) > 4 * eps * terms.rows, unmet, 0)
    barrier, optimal = _barrier(walls, state, now, gaps, unmet, terms, highest, eps)
    phase = jnp.where(optimal & ~restoring, ACTIVE, state.phase)
    on_path = phase != ACTIVE
    barrier = jnp.where(on_path, barrier, 0)

    damping = _damping(state, terms, barrier, violation, eps)
    model = Model(hessian, jacobian, at.grad, unmet, soft, damping, scales, state.entry)
    # A step that overflowed leaves NaN, which `fmin` keeps from the phases and runs that follow.
    last = state.line.newton
    shift = jnp.where(state.kind == STEP, last.shift, jnp.fmin(last.shift, FIRST_SHIFT))
    newton = newton_step(problem, walls, model, now, gaps, barrier, last._replace(shift=shift))
    # The scales of a sparse problem come from the start alone, and may be far too small.
    reach = REACH if pattern is None else REACH**2
    step, closing = newton.step, walls.inward(newton.step.p) / gaps
    of_f = dot(at.aux.objective.grad, step.p[m:])
    slope = jnp.where(restoring, dot(residual / compliance, newton.change), of_f)
    gain = terms.relative(newton.decrement, eps)
    errors = Errors(largest(residual / terms.rows), gain, newton.reach)
    line = state.line._replace(
        iterate=now, newton=newton, errors=errors, gaps=gaps, barrier=barrier, violation=violation,
        terms=terms.total, multipliers=_active_multipliers(walls, state, now, gaps),
        optimal=optimal, slope=slope - barrier * jnp.sum(closing),
        length=jnp.where(on_path, jnp.minimum(_longest(closing), reach / newton.reach), 1),
        dual_length=jnp.where(on_path, _longest(ratio(step.z, now.z)), 1),
        feasible=largest(excess(values, problem.ends) / terms.rows) <= eps**0.55,
    )  # fmt: skip
    funnel = state.funnel * ratio(violation, violation_of(residual, old.scales), 1)
    first_funnel = jnp.maximum(max(m, 1) ** 0.5, 2 * violation)
    funnel = jnp.where(state.kind >= INSIDE, first_funnel, funnel)
    return _with_progress(walls, state, line, at, terms, eps)._replace(phase=phase, funnel=funnel)


def _rescaled(
    problem: ConstrainedProblem, state: State, at: Point, hessian: Matrix, jacobian: Matrix
) -> State:
    """The scales follow the iterate, but fall gradually. While restoring they define the aim."""
    old, first, width = state.scales, state.kind == FIRST, problem.width
    is_cold = problem.pattern is None and problem.multipliers is None
    guess = first_lengths(problem, at, hessian.values) if is_cold else warm_lengths(problem)
    # A later run may begin where an entry is all but zero, or has run far off.
    earlier = jnp.where(state.shortest > 0, state.shortest, guess)
    guess = jnp.clip(guess, _RESCALING * earlier, earlier)
    shortest, memory = jnp.where(first, guess, state.shortest), (~first).astype(guess.dtype)
    lengths = jnp.maximum(shortest, memory / 2 * old.x)
    lengths = jnp.maximum(lengths, jnp.minimum(jnp.abs(at.x), width))
    moving = jnp.where(width > 0, lengths, 0)
    rows = jnp.maximum(abs(jacobian).times(moving), to_nearest_end(at.aux.values, problem.ends))
    rows = state.record.weighed(jnp.where(rows > 0, jnp.maximum(rows, memory / 10 * old.rows), 1))

    # That of f must not grow with the multipliers, or μ and they would drive each other up.
    slope = largest(moving * at.aux.objective.grad)
    size = jnp.maximum(slope, largest(moving * abs(hessian).times(moving)))
    steepest = jnp.where(state.kind >= INSIDE, size, jnp.maximum(state.steepest, slope))
    size = jnp.minimum(size, steepest)
    new = Scales(lengths, rows, jnp.where(size > 0, size, 1))
    scales = control.select(state.phase == RESTORING, old, new)
    return state._replace(scales=scales, shortest=shortest, steepest=steepest)


def _highest_barrier(problem: ConstrainedProblem, state: State) -> Array:
    """A run from beside a feasible point is to stay there, which a strong barrier would prevent."""
    record = state.record
    nearby = (record.restarts > int(problem.second_start is not None)) & (record.violation == 0)
    if problem.multipliers is not None:
        nearby |= (record.restarts == 0) & (state.kind >= INSIDE)
    return jnp.where(nearby, problem.dtype.type(_NEARBY), FIRST_BARRIER) * state.scales.f


def _iterate(
    problem: ConstrainedProblem, walls: Walls, state: State, at: Point, p: Array, first: Array
) -> tuple[Iterate, Array]:
    """With its gaps. On the active set a bound is held, with no gap, or has no multiplier."""
    m, eps, values, (_, y, z) = walls.m, problem.eps, at.aux.values, state.trial
    starts, active, units = state.kind >= INSIDE, state.phase == ACTIVE, units_of(state.scales)
    own = jnp.concatenate([values, at.x])
    room = walls.gaps(own)
    held = (z > 0) | (room < 0)
    if problem.multipliers is not None:
        given = jnp.concatenate([walls.inward(y) < 0, room[:, m:] <= 0], axis=1)
        held |= starts & given & walls.present
    inside = jnp.concatenate([pushed_inside(values, walls.slacks, state.scales.rows), at.x])
    on_set = walls.onto(jnp.where(walls.fixed, walls.box.lower, own), held)
    p, least = jnp.where(active, on_set, jnp.where(starts, inside, p)), eps**3 * units
    # A gap that is lost in the rounding of its bound counts as that.
    gaps, natural = jnp.maximum(walls.gaps(p), walls.rounding + least), state.scales.f / units
    central = jnp.where(starts, first, state.line.barrier) / gaps
    kept = jnp.where(starts, jnp.minimum(central, natural), jnp.maximum(z, central * eps**0.6))
    z = jnp.where(active, jnp.where(held, jnp.maximum(z, eps * natural), 0), kept)
    return Iterate(p, y, z), jnp.where(active & held, least, gaps)


def _active_multipliers(walls: Walls, state: State, now: Iterate, gaps: Array) -> Array:
    """Off the active set, a row counts as active if its multiplier outweighs its gap."""
    rows, size = state.scales.rows, state.scales.f
    active = jnp.abs(now.y) * rows / size > jnp.min(gaps[:, : walls.m], axis=0) / rows
    return jnp.where(active | walls.equal, state.weights.objective * now.y, 0)


def _barrier(
    walls: Walls,
    state: State,
    now: Iterate,
    gaps: Array,
    unmet: Array,
    terms: Terms,
    highest: Array,
    eps: float,
) -> tuple[Array, Array]:
    """μ, and whether the path has been followed far enough.

    It is a share of the mean of gap·z, but stays above the errors in the other conditions.
    """
    last, size = state.line, state.scales.f
    restoring, stepped = state.phase == RESTORING, state.kind == STEP
    mean = jnp.sum(jnp.where(walls.present, now.z * gaps, 0)) / walls.count
    left = last.newton.decrement * ((1 - last.length) ** 2 + 0.1)
    error = dot(jnp.abs(now.y), jnp.abs(unmet)) + size * violation_of(unmet, state.scales) ** 2
    error = (error + left) / (10 * walls.count)
    share = jnp.minimum((mean / size) ** 0.25, 0.1)
    share = jnp.maximum(share, (1 - jnp.minimum(last.length, last.dual_length)) ** 2)
    barrier = jnp.clip(jnp.maximum(share * mean, error), eps**1.25 * size, highest)
    barrier = jnp.where(stepped, barrier, jnp.where(state.kind >= INSIDE, highest, mean))

    rounding = 16 * eps * terms.total
    goal = jnp.where(state.failures > 0, _CLOSER * size, size)
    goal = eps**0.5 * jnp.where(restoring, terms.f / walls.count, goal)
    reached = jnp.maximum(mean, error) <= jnp.maximum(goal, rounding / walls.count)
    # Rounding may hold μ up, though the steps gain nothing.
    stalls = (last.errors.gain <= 16 * eps) & (2 * barrier > last.barrier)
    stalls &= last.feasible | restoring
    ends = last.newton.is_convex(eps) | (left <= rounding) | restoring
    return barrier, (reached | stalls) & ends & stepped & (state.phase != ACTIVE)


def _damping(state: State, terms: Terms, barrier: Array, violation: Array, eps: float) -> Array:
    """A little curvature moves no solution, and bounds the step of a linear program.

    While restoring, more keeps the barrier from driving off the variables that no row holds.
    """
    scales, kind = state.scales, barrier.dtype.type
    share = jnp.where(state.line.settled > 1, kind(_STILL), eps**1.25)
    proximal = jnp.sqrt(barrier / scales.f) * jnp.minimum(violation, 1)
    share = jnp.where(state.phase == RESTORING, proximal, share)
    share += jnp.minimum(_CUT * (4 ** state.tries.astype(kind) - 1), _MOST_CUT)
    return (eps**0.5 / 100 * terms.gradient + share * scales.f / scales.x) / scales.x


def _longest(changes: Array) -> Array:
    """How much of a step, at most all, keeps some numbers positive. The `changes` are relative."""
    return _TO_BOUNDARY / jnp.maximum(-jnp.min(changes), _TO_BOUNDARY)


def _with_progress(
    walls: Walls, state: State, line: Line, at: Point, terms: Terms, eps: float
) -> State:
    """With the new `line`, and the counts of idle and of settled steps."""
    last, scales, active, m = state.line, state.scales, state.phase == ACTIVE, walls.m
    (p, _, z), newton, errors = line.iterate, line.newton, line.errors
    inward, gaps = walls.inward(newton.step.p), walls.gaps(p)
    forces = jnp.concatenate([scales.f / scales.rows, terms.gradient])[None, :]
    dual_feasible = z + newton.step.z >= -(eps**0.6) * forces
    primal_feasible = gaps + inward >= -(eps**0.75) * units_of(scales)
    keeps_set = active & jnp.all(dual_feasible & primal_feasible)
    # Beside a pole or under a logarithm, a variable leaves its bound by tiny steps at first.
    nonzero = jnp.abs(at.grad) > eps**0.25 * terms.gradient
    leaves_bound = keeps_set & jnp.any(((4 * inward > gaps) & (z == 0))[:, m:] & nonzero[None, :])

    decrement = jnp.where(errors.gain > 16 * eps, newton.decrement, np.inf)
    both = jnp.stack([decrement, errors.infeasibility + errors.move])
    shares = jnp.where(keeps_set, np.array(_PROGRESS, z.dtype), np.array(_PROGRESS_OF_SET, z.dtype))
    short = (last.length < _SHORT) & (state.kind == STEP) & ~line.optimal
    idles = jnp.where(active, jnp.all(both >= shares * state.least_errors), short)
    idle = jnp.where(leaves_bound, state.idle, jnp.where(idles, state.idle + 1, 0))
    stationary = errors.is_stationary(eps, idle > 1) & newton.is_convex(eps)
    settled = keeps_set & ~leaves_bound & stationary
    superlinear = errors.is_superlinear(last.errors, eps) & (newton.shift == 0) & (last.settled < 2)
    line = line._replace(
        settled=jnp.where(settled, last.settled + 1, 0),
        regular=settled & (last.regular | superlinear),
    )
    least = jnp.where(active & ~leaves_bound, jnp.minimum(both, state.least_errors), np.inf)
    # The μ of the first visit to the active set is too large for its point to be the last resort.
    still_optimal = state.saved_optimal & (active | (state.failures >= MOST_FAILURES))
    saved_optimal = jnp.where(line.optimal, last.newton.is_convex(eps), still_optimal)
    return state._replace(
        line=line, idle=idle, least_errors=least, tries=jnp.int32(0), saved_optimal=saved_optimal
    )
