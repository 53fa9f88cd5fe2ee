"""Swing a pole upright on a cart with the least force, by trapezoidal collocation.

There are 1,500 variables and 1,204 equalities. Nothing is said of their sparsity.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.figure import Figure

import jaxopt_local as jo

CART, BOB, POLE, GRAVITY = 1.0, 0.3, 0.5, 9.81
TIMES = np.linspace(0, 2, 300)
STEP = TIMES[1]
Plan = dict[str, Array]


def rates(state: Array, force: Array) -> Array:
    """Of the place, the angle, and their speeds."""
    _, angle, speed, spin = state
    sine, cosine = jnp.sin(angle), jnp.cos(angle)
    mass, pull = CART + BOB * sine**2, force + POLE * BOB * sine * spin**2
    turning = -(pull * cosine + (CART + BOB) * GRAVITY * sine) / (POLE * mass)
    return jnp.stack([speed, spin, (pull + BOB * GRAVITY * cosine * sine) / mass, turning])


def effort(plan: Plan, travel: Array) -> Array:
    return jnp.trapezoid(plan["force"] ** 2, dx=STEP)


def defects(plan: Plan, travel: Array) -> list[Array]:
    states, slopes = plan["states"], jax.vmap(rates)(plan["states"], plan["force"])
    steps = jnp.diff(states, axis=0) - STEP * (slopes[1:] + slopes[:-1]) / 2
    return [steps, states[0], states[-1] - jnp.array([travel, np.pi, 0, 0])]


def swing_up(travel: Array) -> jo.Result:
    start = {"states": np.outer(TIMES / 2, [1, np.pi, 0, 0]), "force": 0 * TIMES}
    limits = jo.Bounds({"force": -20}, {"force": 20})
    rules = jo.Constraint(defects, 0, 0)
    return jo.minimize(effort, start, (travel,), bounds=limits, constraints=rules)


def picture(plan: Plan) -> Figure:
    figure = Figure((10, 3.2), layout="constrained")
    motion, forces = figure.subplots(1, 2, width_ratios=[3, 2])
    place, angle = np.asarray(plan["states"]).T[:2]
    tips = np.array([place + POLE * np.sin(angle), -POLE * np.cos(angle)])
    motion.plot(*tips, color="0.7", linewidth=1)
    for node in np.linspace(0, len(TIMES) - 1, 21).astype(int):
        style = {"color": "C0", "alpha": 0.15 + 0.85 * TIMES[node] / 2}
        motion.plot([place[node], tips[0, node]], [0, tips[1, node]], **style)
        motion.plot(place[node], 0, "s", *tips[:, node], "o", **style)
    motion.set(aspect="equal", xlabel="place (m)", title="Every 0.1 s, from pale to dark")
    forces.plot(TIMES, plan["force"])
    forces.set(xlabel="time (s)", ylabel="force (N)")
    return figure


def main(file: str | None = None) -> tuple[float, float]:
    def least_effort(travel: Array) -> tuple[Array, jo.Result]:
        result = swing_up(travel)
        return result.fun, result

    slope, result = jax.jit(jax.grad(least_effort, has_aux=True))(1.0)
    print(f"{result.message} ∫u² = {result.fun:.5f} after {result.nit} steps.")
    print(f"A centimetre more of travel would add {slope / 100:.4f}.")
    if file is not None:
        picture(result.x).savefig(file, dpi=90)
    return float(result.fun), float(slope)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*sys.argv[1:])
