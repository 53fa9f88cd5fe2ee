"""Newton's step on the KKT conditions of a barrier problem.

Each constraint has a slack s, so that all of them read c(x) = s, and only p = (s, x) has bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._jax import control
from ...._linalg import kkt
from ...._linalg.kkt import Matrix
from ...._linalg.vectors import dot, irregular, largest
from ...._protocol.lagrangian import ConstrainedProblem, Scales

# The shift that corrects the inertia starts here, or at a share of the last one, and grows.
FIRST_SHIFT, _SHRINK, _GROW, _MOST_TRIES = 1e-4, 3, 8, 30
# The longest step, in the variables' scales.
REACH = 10
# The share of the last step by which one is turned aside, while the Hessian stays indefinite.
_TILT = 0.01


class Iterate(NamedTuple):
    """Or a step. `z` has the multipliers of the lower bounds on `p`, and below them the upper."""

    p: Array
    y: Array
    z: Array


class Walls:
    """The bounds on p that have a barrier term: a row of lower ones and a row of upper ones.

    An equality is a slack that is `fixed`, and has none.
    """

    def __init__(self, problem: ConstrainedProblem) -> None:
        self.box, self.slacks, self.m = problem.all_ends, problem.ends, problem.ends.lower.size
        ends, self.signs = jnp.stack(self.box), np.array([[1], [-1]], problem.dtype)
        self.fixed = self.box.lower == self.box.upper
        self.present = jnp.isfinite(ends) & ~self.fixed[None, :]
        self.offsets = jnp.where(self.present, self.signs * ends, -np.inf)
        self.rounding = problem.eps * jnp.abs(self.offsets)
        self.count = jnp.maximum(jnp.sum(self.present, dtype=problem.dtype), 1)
        self.equal = self.fixed[: self.m]

    def inward(self, change: Array) -> Array:
        return change[None, :] * self.signs

    def gaps(self, p: Array) -> Array:
        """Infinite where there is no wall."""
        return self.inward(p) - self.offsets

    def onto(self, p: Array, held: Array) -> Array:
        return jnp.where(held[0], self.box.lower, jnp.where(held[1], self.box.upper, p))

    def better_slacks(self, values: Array, slacks: Array) -> Array:
        """A constraint's own value is the better slack wherever it lies further inside."""
        lower, upper = self.slacks
        depths = [jnp.minimum(s - lower, upper - s) for s in (values, slacks)]
        return jnp.where(depths[0] >= depths[1], values, slacks)


def force(z: Array) -> Array:
    """What multipliers of the bounds add to the Lagrangian's gradient."""
    return z[1] - z[0]


class Model(NamedTuple):
    """The linearised problem, whose rows read J dx − ds − softness·dy = −residual."""

    hessian: Matrix
    jacobian: Matrix
    gradient: Array  # Of the Lagrangian by x, without the bounds.
    residual: Array
    softness: Array
    damping: Array  # What is added to the Hessian's diagonal in any case.
    scales: Scales
    unreached: Array  # The last violation that steps failed to lower, in the rows' scales; or one.


class Newton(NamedTuple):
    step: Iterate
    decrement: Array  # Its squared length in the Hessian's norm: twice what it should gain.
    change: Array  # That of c − s along it, to first order.
    reach: Array  # Its length in the variables' scales.
    shift: Array  # The δ of H + δI, in those scales.

    def is_convex(self, eps: float) -> Array:
        """Whether the reduced Hessian is positive semidefinite, as nearly as can be told."""
        return self.shift <= eps**0.4


def newton_step(
    problem: ConstrainedProblem,
    walls: Walls,
    model: Model,
    now: Iterate,
    gaps: Array,
    barrier: Array,
    last: Newton,
) -> Newton:
    """With Σ = z/gap, z and s are eliminated, and [H + Σ, Jᵀ; J, −1/Σₛ] is solved for x and y."""
    m, eps, (lengths, rows, size) = walls.m, problem.eps, model.scales
    # The typical sizes of the two diagonal blocks.
    x_unit, row_unit = size / lengths / lengths, rows / size * rows
    central, held = barrier / gaps, walls.fixed[m:]
    sigma, barrier_slope = jnp.sum(now.z / gaps, axis=0), force(central)
    inverse = jnp.where(walls.equal, 0, 1 / (sigma[:m] + eps**2 / row_unit))
    a, slack_rhs = -(model.gradient + barrier_slope[m:]), now.y - barrier_slope[:m]
    condensed = model._replace(
        gradient=a,
        residual=inverse * slack_rhs - model.residual,
        softness=inverse + model.softness,
        damping=jnp.where(held, x_unit / eps**2, sigma[m:]) + model.damping,
    )
    dx, dy, reach, shift = _regularised(problem, condensed, x_unit, row_unit, last)
    dx = jnp.where(held, 0, dx)
    moved = model.jacobian.times(dx)
    # Each of the two equations for s is accurate at one end of the range of Σ.
    from_rows = moved + model.residual - model.softness * dy
    ds = jnp.where(inverse < row_unit, inverse * (dy + slack_rhs), from_rows)
    dp = jnp.concatenate([ds, dx])
    step = Iterate(dp, dy, central - now.z * (1 + walls.inward(dp) / gaps))
    return Newton(step, jnp.abs(dot(dx, a) + dot(ds, slack_rhs)), moved - ds, reach, shift)


def _regularised(
    problem: ConstrainedProblem, system: Model, x_unit: Array, row_unit: Array, last: Newton
) -> tuple[Array, ...]:
    """dx, dy, the reach, and the least shift with which the matrix is definite and dx bounded.

    Here the `gradient` and the `residual` are the right-hand sides.
    """
    hessian, jacobian, a, b, softness, damping, (lengths, _, size), unreached = system
    eps = problem.eps
    # Roughly J (H + Σ)⁻¹ Jᵀ, which is small for a row whose variables are all but held.
    squares = Matrix(jacobian.values**2, jacobian.pattern)
    schur = squares.times(1 / (x_unit + damping + jnp.abs(hessian.diagonal())))
    schur = jnp.where(schur > eps**2.5 * row_unit, schur, row_unit)
    if problem.pattern is None:
        # The dense solver's regularisation steadies the multipliers of dependent rows, but leaves
        # nearly dependent ones a little unmet. So it shrinks with a violation that would not go,
        # for as long as the factor keeps four digits. Float32 has none to spare.
        schur *= jnp.clip(unreached, min(1e4 * eps**0.5, 1), 1)
    factorised = kkt.solver(problem.pattern, hessian.values, jacobian.values, softness, schur, eps)
    first_shift = jnp.where(last.shift > 0, jnp.maximum(last.shift / _SHRINK, eps), FIRST_SHIFT)
    # Steps that keep to a plane of symmetry would never find the negative curvature across it.
    tilt = jnp.fmin(last.reach, 1) * x_unit * lengths * (_TILT * irregular(lengths))
    zeros = jnp.zeros_like(a), jnp.zeros_like(b)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        shift, tries = carry[3], carry[4]
        diagonal, tilted = damping + shift * x_unit, a + jnp.minimum(shift, last.shift) * tilt
        solve, definite = factorised(diagonal)

        def refine(_: Any, found: tuple[Array, Array]) -> tuple[Array, Array]:
            dx, dy = found
            left = tilted - hessian.times(dx) - diagonal * dx - jacobian.transposed_times(dy)
            more = solve(left, b - jacobian.times(dx) + softness * dy)
            return dx + more[0], dy + more[1]

        dx, dy = control.fori_loop(2, refine, zeros, unroll=False)
        reach = largest(dx / lengths)
        done = (definite & ((reach <= eps**-0.25) | (shift > 0))) | (tries >= _MOST_TRIES)
        # Along a direction without curvature, this would leave the longest step.
        limiting = jnp.clip(dot(dx, a) / (size * reach), eps, 1) / REACH
        more = jnp.where(definite, limiting, jnp.maximum(_GROW * shift, first_shift))
        return dx, dy, reach, jnp.where(done, shift, more), tries + 1, ~done

    zero = jnp.zeros_like(last.shift)
    start = *zeros, zero, zero, jnp.int32(0), jnp.asarray(True)
    return control.while_loop(lambda carry: carry[-1], attempt, start)[:4]
