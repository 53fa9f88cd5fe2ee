"""A check on a Jacobian that the user wrote, from the points that a method visits anyway."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._parts.problem import Problem
from ..._parts.protocol import Point, Step
from ..._parts.status import Status, code, first_of, is_success
from ..._parts.vectors import norm, ratio
from .site import Site, compare
from .wrapper import Wrapper


class CrossChecked(Wrapper):
    """Runs a method, and withholds success if the cost has contradicted the Jacobian.

    With a wrong Jacobian a method can settle where the wrong gradient is zero. On the way there
    the cost changes in proportion to the step, while the slopes predict its square.
    """

    def watch(self, problem: Problem) -> Array:
        return jnp.asarray(False)

    def step(self, problem: Problem, state: Any, current: Point, point: Point) -> Step:
        step = self.method.step(problem, state[0], current, point)
        length = norm(point.value)
        terms = norm(jnp.sum(jnp.abs(point.linear.dense() * point.x[None, :]), axis=1))
        site = Site(length, point.x, point.x, problem.eps * (1 + ratio(terms, length, jnp.inf)))
        change, (here, there) = lax.stop_gradient(compare(site, current, point))

        clear = jnp.abs(change) > jnp.maximum(16 * site.cost_noise(), problem.eps**0.5)
        contradicted = jnp.abs(change) > 10 * jnp.maximum(jnp.abs(here), jnp.abs(there))
        # A long step may cross a ridge that neither end can see.
        short = jnp.all(jnp.abs(point.x - current.x) <= 0.01 * problem.size(point.x))
        confirmed = jnp.abs(change - (here + there) / 2) <= 0.1 * jnp.abs(change)
        doubt = jnp.where(
            clear & jnp.isfinite(change), (state[1] | (contradicted & short)) & ~confirmed, state[1]
        )
        status = code(step.status)
        # Residuals that are zero to rounding are a solution by whatever means.
        doubted = doubt & is_success(status) & (site.noise < problem.eps**0.5)
        return step._replace(
            state=(step.state, doubt), status=first_of((doubted, Status.STALLED), otherwise=status)
        )
