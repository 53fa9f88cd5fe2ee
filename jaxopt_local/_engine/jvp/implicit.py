"""The derivative of a solve, by the implicit function theorem.

The solution x meets an optimality condition F(x, θ) = 0, where θ is all that the function reads.
So its tangent solves (∂F/∂x) dx = −(∂F/∂θ) dθ. A variable held by a bound moves with that bound.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ..._derivatives import autodiff
from ..._derivatives.autodiff import Modes, linearise, needs_strong_zeros
from ..._derivatives.strong_zeros import with_strong_zeros
from ..._jax import control
from ..._jax.programs import closure_converted
from ..._jax.struct import is_inexact, partition
from ..._protocol.box import Box
from ..._protocol.method import Linearisation, Point
from ..._protocol.status import is_out_of_budget, is_success
from .. import loop, progress
from ..task import Formulation, Outcome, Task
from .adjoint import Operator, Solution, solve_linear
from .failed_lanes import shielded


def with_derivatives(run: Callable[..., Outcome], task: Task, *steering: Any) -> Outcome:
    """`run(task, *steering)`, with implicit derivatives by the function's inputs and the bounds.

    The `steering` arguments change only the method's path, and get no derivative.
    """
    structure: Any = jax.tree.structure((task, *steering))
    # Jitted, so that the rule reuses this trace; on leaves, or JAX would keep the user's objects.
    flat = control.in_present_settings(jax.jit(lambda *leaves: run(*structure.unflatten(leaves))))
    solve = jax.custom_jvp(lambda *inputs: flat(*jax.tree.leaves(inputs)))

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Outcome, Outcome]:
        outcome = solve(*primals)
        zeros = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), outcome)
        moving = jax.tree.leaves((tangents[0].formulation, tangents[0].problem.box))
        if all(isinstance(leaf, SymbolicZero) for leaf in moving):
            return outcome, zeros
        with_changes = partition(
            zeros.point, list(map(is_inexact, jax.tree.leaves(outcome.point)))
        )[1]
        changes = _point_tangents(primals[0], tangents[0], outcome)
        return outcome, zeros._replace(point=with_changes(changes))

    solve.defjvp(control.in_present_settings(rule), symbolic_zeros=True)
    return solve(task, *steering)


def solve(task: Task) -> Outcome:
    if jax.config.jax_disable_jit and not control.is_tracing():
        return loop.run(task)  # The rules would trace it, and hide the values.
    if not task.method._is_closure:
        return with_derivatives(progress.run, task)
    # A custom rule cannot close over traced values, so those in the method become arguments.
    run, closed_over, _ = closure_converted(progress.run, task)
    if not any(isinstance(value, jax.core.Tracer) for value in closed_over):
        return with_derivatives(progress.run, task)
    return with_derivatives(lambda task, arrays: run(arrays, task), task, closed_over)


def has_derivative(status: Array) -> Array:
    """After any other ending the point solves nothing, and its derivative is zero."""
    return is_success(status) | is_out_of_budget(status)


class _Perturbed(NamedTuple):
    """The formulation as a function of θ, its leaves that move; with their values and tangents."""

    formulation: Callable[[list[Array]], Formulation]
    inputs: list[Array]
    changes: list[Array]
    x: Array
    primitives: frozenset[str]

    def along(self, function: Callable[[Formulation, Array], Any], x_change: Array | None) -> Any:
        """The derivative of `function` along (dθ, `x_change`). None holds x still."""

        def joint(both: tuple[list[Array], Array | None]) -> Any:
            return function(self.formulation(both[0]), self.x if both[1] is None else both[1])

        primal = (self.inputs, None if x_change is None else self.x)
        return autodiff.push_forward(joint, primal, (self.changes, x_change), self.primitives)


def _perturbed(task: Task, tangent: Task, x: Array, usable: Array) -> _Perturbed:
    """For a failed solve the tangents of the inputs are zeroed as well as those of the outputs, so
    that no NaN passes in forward mode, in reverse mode or in a second derivative.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(task.formulation)
    changes = structure.flatten_up_to(tangent.formulation)
    moves = [not isinstance(change, SymbolicZero) for change in changes]
    for i, leaf in enumerate(leaves):
        # Inside shard_map, a replicated value that the function closes over must stay replicated.
        if control.varying_axes(usable) <= control.varying_axes(leaf):
            leaves[i], passes = shielded(usable, leaf)
            changes[i] = jnp.where(passes, changes[i], 0) if moves[i] else changes[i]
    x, whole = shielded(usable, x)[0], structure.unflatten(leaves)
    inputs, with_inputs = partition(whole, moves)
    moving = [i for i, flag in enumerate(moves) if flag]
    expanded = whole.expansion(task.problem, x, moving)

    def formulation(inputs: list[Array]) -> Formulation:
        whole = with_inputs(inputs)
        return (whole if expanded is None else expanded(whole)).optimality()

    primitives = whole.primitives() if expanded is None else frozenset()
    return _Perturbed(formulation, inputs, [changes[i] for i in moving], x, primitives)


def _point_tangents(task: Task, tangent: Task, outcome: Outcome) -> list[Array]:
    """The tangents of the floating leaves of the outcome's point."""
    usable = has_derivative(outcome.status)
    problem, x, balance = task.formulation.unknowns(lax.stop_gradient(task.problem), outcome.point)
    task = task.replace(problem=problem)
    perturbed = _perturbed(task, tangent, x, usable)
    x_change, held_change = _x_tangent(task, tangent, perturbed, usable, outcome.point.f, balance)

    def described(formulation: Formulation, x: Array) -> list[Array]:
        point = formulation.describe(problem, x, task.method.order)
        return list(filter(is_inexact, jax.tree.leaves(point)))

    changes = perturbed.along(described, x_change)
    if task.formulation.stationary:
        # The envelope theorem: ∂f/∂x = 0 for the free variables, so df needs no linear solve.
        changes[Point._fields.index("f")] = perturbed.along(
            lambda formulation, x: formulation.envelope(problem, x), held_change
        )
    axes = control.varying_axes(outcome)
    return [control.vary(jnp.where(usable, change, 0), axes) for change in changes]


def _x_tangent(
    task: Task, tangent: Task, perturbed: _Perturbed, usable: Array, f: Array, balance: Any
) -> tuple[Array, Array | None]:
    """dx, and the part of it that follows the bounds, if they move."""
    problem, x, formulation = task.problem, perturbed.x, perturbed.formulation(perturbed.inputs)

    def condition(formulation: Formulation, x: Array) -> Array:
        return formulation.condition(problem, x)

    modes = autodiff.supported_modes(partial(condition, formulation), x, perturbed.primitives)
    if not any(modes):
        perturbed.along(condition, x)  # Raises, with advice on making the function differentiable.
    residual, _, jacobian = linearise(lambda x: (condition(formulation, x), None), x, modes)
    fixed, place, f, residual = lax.stop_gradient((formulation, x, f, residual))
    free, held_change = _follow_bounds(task, tangent.problem.box, x, residual)
    free &= usable
    held_change = None if held_change is None else jnp.where(usable, held_change, 0)
    if not perturbed.inputs and held_change is None:
        return jnp.zeros_like(x), None

    def operator_at(y: Array) -> Operator:
        y = problem.project(y.reshape(x.shape))
        jacobian = linearise(lambda y: (condition(fixed, y), None), y, modes)[2]
        return guard(_restricted(jacobian, free, modes))

    guard = with_strong_zeros if needs_strong_zeros(perturbed.primitives) else lambda linear: linear
    residual, size = (jnp.where(free, v, 0).ravel() for v in (residual, problem.size(place)))
    at = Solution(
        fixed,
        problem,
        place.ravel(),
        f,
        residual,
        size,
        guard,
        operator_at if fixed.symmetric and fixed.definite else None,
        balance,
    )
    rhs = jnp.where(free, -perturbed.along(condition, held_change), 0).ravel()
    matrix_free = not (fixed.stationary or fixed.descends or task.method.dense)
    change = solve_linear(_restricted(jacobian, free, modes), rhs, at, matrix_free).reshape(x.shape)
    return change if held_change is None else held_change + change, held_change


def _restricted(jacobian: Linearisation, free: Array, modes: Modes) -> Operator:
    """On flat vectors: the Jacobian among the `free` unknowns, and the identity on the others."""
    if modes.forward and not modes.reverse:
        # Its products cannot be transposed, but those of a stored matrix can.
        matrix = jacobian.dense().reshape(free.size, free.size)
        jacobian = jacobian._replace(matvec=lambda v: (matrix @ v.ravel()).reshape(v.shape))

    def operator(v: Array) -> Array:
        v = v.reshape(free.shape)
        return jnp.where(free, jacobian.matvec(jnp.where(free, v, 0)), v).ravel()

    return operator


def _follow_bounds(
    task: Task, changes: Box | None, x: Array, grad: Array
) -> tuple[Array, Array | None]:
    """Which variables are free, and how the others move with their bounds."""
    problem = task.problem
    if problem.box is None or not task.formulation.stationary:
        return jnp.ones(x.shape, bool), None
    lower, upper = problem.box
    # A method without gradients ends near a bound that holds, not always on it.
    margin = 0 if task.method.order else 4 * problem.eps**0.5 * problem.size(x)
    on_lower = (x <= lower + margin) & ((grad > 0) | ((lower == upper) & ~(grad < 0)))
    on_upper = (x >= upper - margin) & (grad < 0)

    def padded(change: Array) -> Array:
        """Multipliers follow x among the unknowns, and their bounds do not move."""
        return change if change.shape == x.shape else jnp.pad(change, (0, x.size - change.size))

    moves = [
        jnp.where(held, padded(change), 0)
        for held, change in zip((on_lower, on_upper), changes or (), strict=False)
        if not isinstance(change, SymbolicZero)
    ]
    return ~(on_lower | on_upper), sum(moves[1:], moves[0]) if moves else None
