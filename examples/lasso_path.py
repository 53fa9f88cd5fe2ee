"""A lasso's whole path as one batch, and its weight tuned by the gradient of a validation loss."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_local as jo

rng = np.random.default_rng(0)
FEATURES = rng.normal(size=(300, 40))
TARGETS = FEATURES[:, :5] @ [3, -2, 1.5, 1, -1] + 4 + rng.normal(size=300)
TRAINING, VALIDATION = (FEATURES[:60], TARGETS[:60]), (FEATURES[60:], TARGETS[60:])


def misfit(model: dict[str, Array], features: Array, targets: Array) -> Array:
    return jnp.mean((features @ model["slopes"] + model["intercept"] - targets) ** 2) / 2


def validated(log_weight: Array) -> tuple[Array, Array]:
    """The validation loss, and how many slopes are used. The intercept is not penalised."""
    start, term = {"slopes": jnp.zeros(40), "intercept": 0.0}, jo.prox.L1(jnp.exp(log_weight))
    model = jo.minimize(misfit, start, TRAINING, prox={"slopes": term}).x
    return misfit(model, *VALIDATION), jnp.count_nonzero(model["slopes"])


def main() -> float:
    path = jax.jit(jax.vmap(jax.value_and_grad(validated, has_aux=True)))
    logs = jnp.linspace(-4, 1, 8)
    (losses, used), slopes = path(logs)
    for row in zip(jnp.exp(logs), used, losses, strict=True):
        print("weight {:.3f}: {} slopes, validation loss {:.3f}".format(*row))
    for step in range(20):
        logs -= 0.8**step * jnp.sign(slopes)
        (losses, used), slopes = path(logs)
    best = jnp.argmin(losses)
    print(f"tuned to {jnp.exp(logs[best]):.3f}: {used[best]} slopes, loss {losses[best]:.3f}")
    return float(losses[best])


if __name__ == "__main__":
    main()
