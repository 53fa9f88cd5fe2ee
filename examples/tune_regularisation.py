"""Tune a ridge penalty by differentiating the validation loss through the fit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxopt_local as jo

rng = np.random.default_rng(0)
FEATURES = rng.normal(size=(400, 30))
LABELS = np.sign(FEATURES @ rng.normal(size=30) + 3 * rng.normal(size=400))
TRAINING, VALIDATION = slice(0, 100), slice(100, None)


def logistic_loss(weights: Array, rows: slice) -> Array:
    return jnp.mean(jax.nn.softplus(-LABELS[rows] * (FEATURES[rows] @ weights)))


def validation_loss(log_penalty: Array) -> Array:
    def training_loss(weights: Array) -> Array:
        return logistic_loss(weights, TRAINING) + jnp.exp(log_penalty) * jnp.sum(weights**2)

    return logistic_loss(jo.minimize(training_loss, jnp.zeros(30)).x, VALIDATION)


def main() -> float:
    optimizer = optax.sgd(5.0, momentum=0.5)
    loss_and_slope = jax.jit(jax.value_and_grad(validation_loss))
    log_penalty = jnp.zeros(())
    state = optimizer.init(log_penalty)
    for step in range(61):
        loss, slope = loss_and_slope(log_penalty)
        if step % 15 == 0:
            print(f"step {step:2}: penalty {jnp.exp(log_penalty):.4f}, validation loss {loss:.4f}")
        update, state = optimizer.update(slope, state)
        log_penalty += update
    return float(log_penalty)


if __name__ == "__main__":
    main()
