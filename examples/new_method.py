"""A new method in thirty lines. Stopping, bounds, batching and derivatives come with it."""

import jax
import jax.numpy as jnp
from jax import Array

import jaxopt_local as jo


class Rprop(jo.Method):
    """Move each variable against its slope, by a length that grows until the slope flips."""

    first_length: float = 0.1

    def init(self, problem: jo.Problem) -> jo.Step:
        return jo.Step(jnp.full_like(problem.x0, self.first_length), problem.x0)

    def step(
        self, problem: jo.Problem, state: Array, current: jo.Point, point: jo.Point
    ) -> jo.Step:
        accepted = point.f <= current.f
        agreement = jnp.sign(point.grad) * jnp.sign(current.grad)
        lengths = state * jnp.where(accepted & (agreement >= 0), 1.2, 0.5)
        x = jnp.where(accepted, point.x, current.x)
        slopes = problem.projected_gradient(x, jnp.where(accepted, point.grad, current.grad))
        return jo.Step(lengths, x - lengths * jnp.sign(slopes), accepted)


def logarithm(t: Array) -> Array:
    return jo.minimize(lambda x: jnp.exp(x) - t * x, 0.0, method=Rprop(), bounds=(None, 1.5)).x


def main() -> tuple[Array, Array]:
    values, slopes = jax.vmap(jax.value_and_grad(logarithm))(jnp.array([2.0, 4.0, 8.0]))
    print(f"min(log t, 1.5) = {values}, with slopes {slopes}")
    return values, slopes


if __name__ == "__main__":
    main()
