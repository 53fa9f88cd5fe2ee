"""Levenberg-Marquardt for a Jacobian with a known pattern."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import control
from ..._linalg.sparse.sparse import Operator, Sparse, compressed
from ..._linalg.vectors import dot, norm, ratio
from ..._protocol.equation_scales import magnitudes
from ..._protocol.method import Method, Point, Step
from ..._protocol.problem import Problem
from ..._protocol.status import Status, first_of
from .certificate import is_minimum, is_short, next_f_to_beat

# Ceres's first damping, and MINPACK's share of the predicted gain that a step must reach.
_FIRST_DAMPING, _ACCEPTABLE = 1e-4, 1e-4
# Conjugate gradients stop once an iteration, times their count, adds this share to the gain, as in
# Nash and Sofer's rule. A step on which the verdict rests must be more exact.
_TRUNCATION, _DECISIVE = 0.03, 1e-3
_MOST_ITERATIONS = 2000


class _State(NamedTuple):
    entries: list[Array]  # Of J at the iterate, with columns of length one at most.
    lengths: Array  # The greatest that each column has had, halved at each iterate.
    columns: Array  # Their lengths now.
    units: Array
    damping: Array
    growth: Array
    gain: Array  # What the model predicts for the trial.
    final: Array  # Whether that is within rounding.
    f_to_beat: Array  # The least cost at any start or halt.


class SparseLevenbergMarquardt(Method):
    """Minimise ‖r + Jp‖² + λ‖Dp‖² by preconditioned conjugate gradients. λ follows Nielsen."""

    solves: ClassVar[tuple[str, ...]] = ("least_squares",)
    safeguarded: ClassVar[bool] = True
    matrix_free: ClassVar[bool] = True
    _halts: ClassVar[bool] = True

    def default_max_steps(self, n: int) -> int:
        return 5000

    def init(self, problem: Problem) -> Step:
        zero, zeros = jnp.zeros((), problem.dtype), jnp.zeros_like(problem.x0)
        entries = [
            jnp.zeros((len(b.rows), b.columns.shape[1]), zero.dtype) for b in problem.pattern.blocks
        ]
        damping, growth, no, never = zero + _FIRST_DAMPING, zero + 2, zero > 0, zero + jnp.inf
        state = _State(entries, zeros, zeros, zeros, damping, growth, zero, no, never)
        return Step(state, problem.x0)

    def step(self, problem: Problem, state: _State, current: Point, point: Point) -> Step:
        fresh, eps = ~jnp.isfinite(current.f), problem.eps
        accepted, in_noise, state = _judged(problem, state, current, point)
        state = control.rarely(accepted, lambda: _linearised(problem, state, point), state)
        at = control.select(accepted, point.bare(), current)

        matrix, noise = Sparse(problem.pattern, state.entries), _rounding(problem, state, at)
        gradient = state.units * at.grad
        scaled, solved = _conjugate_gradients(
            lambda v: matrix.rmatvec(matrix.matvec(v)) + state.damping * v,
            matrix.normal_inverse(state.damping + 4 * eps), -gradient, noise,
        )  # fmt: skip
        trial = problem.project(at.x + state.units * scaled)
        taken = ratio(trial - at.x, state.units)
        image = matrix.matvec(taken)
        gain = -dot(gradient, taken) - dot(image, image) / 2

        undamped = solved & (state.damping * dot(scaled, scaled) <= dot(image, image))
        final = jnp.abs(gain) <= noise
        certain = problem._checked and (
            accepted
            & ~fresh
            & in_noise
            & final
            & undamped
            & _is_minimum(problem, state, at, scaled)
        )
        status = first_of((~jnp.isfinite(at.f), Status.NON_FINITE), (certain, Status.CONVERGED))
        settled = final & state.final & ~fresh
        halted = settled | jnp.all(trial == at.x) | ~(state.damping < 1 / eps)
        f_to_beat = next_f_to_beat(state.f_to_beat, at, fresh | halted)
        state = state._replace(gain=gain, final=final, f_to_beat=f_to_beat)
        trial = jnp.where(jnp.isfinite(trial), trial, at.x)
        return Step(state, trial, accepted, status=status, halted=halted)


def _judged(
    problem: Problem, state: _State, current: Point, point: Point
) -> tuple[Array, Array, _State]:
    """Whether the step is accepted, whether rounding hid its gain, and the next damping."""
    fresh = ~jnp.isfinite(current.f)
    fall = dot(current.value - point.value, current.value + point.value) / 2
    in_noise = state.final & (fall >= -_rounding(problem, state, current))
    gain_ratio = jnp.where(in_noise, 1, ratio(fall, state.gain))
    accepted = jnp.isfinite(point.f) & (fresh | ((gain_ratio > _ACCEPTABLE) & (state.gain >= 0)))
    factor = jnp.maximum(1 - (2 * gain_ratio - 1) ** 3, 0.1)
    # A model that is all but exact needs no damping, however ill-conditioned it is.
    factor = jnp.minimum(factor, jnp.maximum(10 * jnp.abs(1 - gain_ratio), 1e-3))
    factor = jnp.where(accepted, factor, state.growth)
    damping = jnp.maximum(factor * state.damping, 4 * problem.eps)
    state = state._replace(
        damping=jnp.where(fresh, jnp.minimum(state.damping, _FIRST_DAMPING), damping),
        growth=jnp.where(accepted, 2, 2 * state.growth),
    )
    return accepted, in_noise, state


def _is_minimum(problem: Problem, state: _State, at: Point, scaled_step: Array) -> Array:
    sizes = magnitudes(problem, at.x)
    rounding = 2 * problem.eps * norm(state.columns * at.x)
    certain = is_minimum(problem, at, state.columns, sizes, rounding, state.f_to_beat)
    return certain & is_short(problem, state.lengths * at.x, scaled_step)


def _rounding(problem: Problem, state: _State, at: Point) -> Array:
    """In the cost: its own, and that which the rounding of x leaves in the residuals."""
    terms = problem.eps * norm(state.lengths * at.x)
    return 4 * (problem.eps * at.f + terms * (terms + jnp.sqrt(at.f / at.value.size)))


def _linearised(problem: Problem, state: _State, point: Point) -> _State:
    sums = compressed(problem.pattern, point.linear.matvec, point.x)
    matrix = Sparse.of(problem.pattern, jnp.where(jnp.isfinite(sums), sums, 0))
    columns = matrix.column_lengths()
    lengths = jnp.maximum(state.lengths / 2, columns)
    units = jnp.where(problem.free(point.x, point.grad), ratio(1, lengths), 0)
    entries = matrix.scaled(units).entries
    return state._replace(entries=entries, lengths=lengths, columns=columns, units=units)


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array
    gain: Array
    trips: Array
    solved: Array


def _conjugate_gradients(
    product: Operator, precondition: Operator, rhs: Array, noise: Array
) -> tuple[Array, Array]:
    def iterate(at: _Iterate) -> _Iterate:
        preconditioned = precondition(at.residual)
        size = dot(at.residual, preconditioned)
        direction = preconditioned + ratio(size, at.size) * at.direction
        image = product(direction)
        length = ratio(size, dot(direction, image))
        added, trips = length * size / 2, at.trips + 1
        gain = at.gain + added
        solved = ~(trips * added > jnp.where(gain > noise, _TRUNCATION, _DECISIVE) * gain)
        x, residual = at.x + length * direction, at.residual - length * image
        return _Iterate(x, residual, direction, size, gain, trips, solved)

    zero: Any = jnp.zeros_like(noise)
    first = _Iterate(0 * rhs, rhs, 0 * rhs, zero, zero, zero, zero > 0)
    last = control.while_loop(lambda at: ~at.solved & (at.trips < _MOST_ITERATIONS), iterate, first)
    return last.x, last.solved
