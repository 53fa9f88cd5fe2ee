"""Constrained problems of any size, in the shapes that users bring: as `minimize`'s arguments."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_local as jo

Arguments = dict[str, Any]


def pendulum(steps: int) -> Arguments:
    """Bring a pendulum upright with limited speed and torque, by Euler's steps."""

    def defects(path: Array) -> Array:
        before = jnp.concatenate([jnp.array([[2.5, 0.0]]), path[:-1, :2]])
        angle, speed = before.T
        rates = jnp.stack([speed, jnp.sin(angle) - speed / 10 + path[:, 2]], axis=1)
        return path[:, :2] - before - 5 / steps * rates

    limits = np.tile([np.inf, 1.2, 1.5], (steps, 1))
    return {
        "fun": lambda path: jnp.sum(path**2 @ np.array([1, 0.1, 0.01])),
        "x0": np.zeros((steps, 3)),
        "bounds": (-limits, limits),
        "constraints": jo.Constraint(defects, 0, 0),
    }


def linear_program(n: int) -> Arguments:
    rng = np.random.default_rng(0)
    uses, profits = rng.random((2 * n, n)) - 0.4, rng.random(n) + 0.2
    return {
        "fun": lambda x: -profits @ x,
        "x0": np.zeros(n),
        "bounds": (0, 10),
        "constraints": jo.Constraint(lambda x: uses @ x, upper=1),
    }


def chain(joints: int) -> Arguments:
    """A chain that hangs between two nails, and lies in part on a sloping floor."""

    def links(places: Array) -> Array:
        whole = jnp.concatenate([jnp.zeros((1, 2)), places, jnp.array([[1.0, 0.0]])])
        return jnp.sum(jnp.diff(whole, axis=0) ** 2, axis=1)

    along = np.linspace(0, 1, joints + 2)[1:-1]
    return {
        "fun": lambda places: jnp.mean(places[:, 1]),
        "x0": np.column_stack([along, along * (along - 1)]),
        "constraints": [
            jo.Constraint(links, upper=(1.6 / (joints + 1)) ** 2),
            jo.Constraint(lambda places: places @ np.array([0.2, 1]), lower=-0.4),
        ],
    }


def convex_fit(n: int) -> Arguments:
    y = np.linspace(0, 1, n) ** 2 + np.random.default_rng(0).normal(size=n) / 10
    return {
        "fun": lambda x: jnp.sum((x - y) ** 2),
        "x0": np.zeros(n),
        "constraints": jo.Constraint(lambda x: jnp.diff(x, 2), lower=0),
    }
