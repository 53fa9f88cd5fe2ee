"""Learn the cost weights of a model-predictive controller by differentiating through it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_local as jo

HORIZON, STEP = 8, 0.25
TEACHER = np.array([4.0, 0.5])  # The weights of position and of speed, beside that of the force.
STATES = np.random.default_rng(0).uniform(-1, 1, (32, 2)) * [2, 0.6]


def rollout(forces: Array, state: Array) -> tuple[Array, Array]:
    speeds = state[1] + STEP * jnp.cumsum(forces)
    return state[0] + STEP * jnp.cumsum(speeds), speeds


def plan(weights: Array, state: Array) -> Array:
    """The forces that bring a cart to rest at zero, within limits on force and on speed."""

    def cost(forces: Array) -> Array:
        positions, speeds = rollout(forces, state)
        return jnp.sum(weights[0] * positions**2 + weights[1] * speeds**2 + forces**2)

    speed_limit = jo.Constraint(lambda forces: rollout(forces, state)[1], -0.8, 0.8)
    return jo.minimize(cost, jnp.zeros(HORIZON), bounds=(-2, 2), constraints=speed_limit).x


def main() -> Array:
    plans = jax.vmap(plan, (None, 0))

    @jax.jit
    def with_jacobian(logs: Array) -> tuple[Array, Array]:
        return jax.jacfwd(lambda logs: (plans(jnp.exp(logs), STATES).ravel(),) * 2, has_aux=True)(
            logs
        )

    shown, logs = with_jacobian(jnp.log(TEACHER))[1], jnp.zeros(2)
    for step in range(8):
        jacobian, forces = with_jacobian(logs)
        print(f"step {step}: weights {jnp.exp(logs)}, misfit {jnp.linalg.norm(forces - shown):.4f}")
        logs -= jnp.clip(np.linalg.lstsq(jacobian, forces - shown)[0], -1, 1)
    return jnp.exp(logs)


if __name__ == "__main__":
    main()
