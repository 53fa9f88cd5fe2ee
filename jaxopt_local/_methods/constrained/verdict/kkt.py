"""When a run of SQP ends: by the KKT errors at its iterate, or because it has stopped gaining."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._jax import control
from ...._linalg.kkt import Matrix
from ...._linalg.vectors import dot, largest, matvec, ratio
from ...._protocol.lagrangian import ConstrainedProblem, as_answer, excess, from_held_end
from ...._protocol.method import Point
from ...._protocol.status import Status, first_of, is_success
from ..sqp_state import Progress, Proposal, State
from . import runs
from .errors import Errors, Terms

# Steps that lower neither f nor the violation: so many loosen the tests, and so many end the run.
_NOISY, _MOST_IDLE = 8, 40
# So many steps in a row that gain nothing, yet are long, are on a tail.
_TAIL = 8


def decide(
    problem: ConstrainedProblem, state: State, at: Point, step: Proposal, moved: Array, stuck: Array
) -> tuple[Progress, runs.Record, Array, Array]:
    """After each evaluation, which may have `moved` the iterate. The last two results are how
    the run ends, if it does, and whether that is certain.
    """
    eps, last, scales, restoring = problem.eps, state.progress, state.scales, state.restoring
    y = jnp.where(restoring, 0, step.multipliers)
    terms = Terms.at(at, Matrix(at.aux.jacobian), y, scales, eps)
    now = _progress(problem, state, at, step, terms, stuck)
    errors, progress = now.errors, control.select(moved, now, last)

    feasible = errors.is_feasible(eps, np.True_)
    tiny_step = (progress.settled > 0) & (errors.move <= eps**0.75)
    stationary = state.measured & ((progress.settled > 1) | tiny_step)
    stuck |= now.idle > _MOST_IDLE
    outward = dot(step.move / scales.x, at.x / scales.x) > 0
    ending = first_of(
        (runs.has_diverged(problem, at) & feasible, Status.UNBOUNDED),
        ((stationary | stuck) & restoring & ~feasible, Status.INFEASIBLE),
        (stationary & ~restoring, Status.CONVERGED),
        ((progress.on_tail >= _TAIL) & outward, Status.NO_MINIMUM),
        (stuck & feasible & ~restoring & (errors.gain <= eps**0.5), Status.PRECISION_LIMIT),
        (stuck | stationary, Status.STALLED),
    )

    # After a failure some multipliers may be of rows that only the last step would have met.
    held = jnp.abs(from_held_end(at.aux.values, problem.ends, y)) <= eps**0.55 * terms.rows
    candidate = as_answer(at, jnp.where(held, y, 0), scales)
    record = runs.ranked(problem, state.record, candidate, feasible, terms.total, ending)
    certain = is_success(ending) & step.definite & errors.is_superlinear(last.errors, eps)
    return progress, record, ending, certain


def _progress(
    problem: ConstrainedProblem, state: State, at: Point, step: Proposal, terms: Terms, stuck: Array
) -> Progress:
    """With `at` as a new iterate. While restoring, the gain is in the squared violation."""
    eps, last, scales, restoring = problem.eps, state.progress, state.scales, state.restoring
    gaps, y = excess(at.aux.values, problem.ends), jnp.where(restoring, 0, step.multipliers)
    squared = jnp.sum((gaps / scales.rows) ** 2)
    of_violation = ratio(eps**0.5 * step.gain, squared, jnp.inf)
    gain = jnp.where(restoring, of_violation, terms.relative(step.gain, eps))
    move = jnp.where(restoring, 0, largest(step.move / scales.x))
    errors = Errors(largest(gaps / terms.rows), gain, move)

    # Only a new least violation resets the least merit, so no cycle counts as progress for ever.
    violation = jnp.where(errors.is_feasible(eps, np.False_), 0, squared)
    merit = at.aux.objective.f + 4 * dot(jnp.abs(y), jnp.abs(gaps))
    less_violated = violation < 0.99 * last.violation
    improves = less_violated | (merit < last.merit - 16 * eps * terms.total)
    idle = jnp.where(improves, 0, last.idle + 1)

    noisy = stuck | (idle >= _NOISY)
    counts = step.whole & (restoring | errors.is_feasible(eps, noisy))
    counts &= ~_is_leaving_bound(problem, at, step)
    return Progress(
        errors,
        violation=jnp.where(less_violated, violation, last.violation),
        merit=jnp.where(improves, merit, last.merit),
        idle=idle,
        settled=jnp.where(counts & errors.is_stationary(eps, noisy), last.settled + 1, 0),
        on_tail=jnp.where(counts & errors.is_on_tail(eps), last.on_tail + 1, 0),
    )


def _is_leaving_bound(problem: ConstrainedProblem, at: Point, step: Proposal) -> Array:
    """Beside a pole or under a logarithm the steps off a bound are tiny, though ∇L is not."""
    lower, upper = problem.sides
    gaps = jnp.where(step.move > 0, at.x - lower, upper - at.x)
    gradient, normal = at.aux.objective.grad, matvec(at.aux.jacobian.T, step.multipliers)
    nonzero = jnp.abs(gradient + normal) > problem.eps**0.25 * (jnp.abs(gradient) + jnp.abs(normal))
    return jnp.any((4 * jnp.abs(step.move) > gaps) & nonzero)
