"""Implied volatilities of 100,000 call options, and their sensitivities to the prices."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

import jaxopt_local as jo

rng = np.random.default_rng(0)
STRIKES, YEARS = rng.uniform(0.8, 1.25, 100_000), rng.uniform(0.25, 2, 100_000)
SMILE = 0.2 + 0.5 * np.log(STRIKES) ** 2


def call_prices(volatility: Array) -> Array:
    """Black's formula, for a forward price of one."""
    spread = volatility * np.sqrt(YEARS)
    d = spread / 2 - np.log(STRIKES) / spread
    return (erfc(-d / 2**0.5) - STRIKES * erfc((spread - d) / 2**0.5)) / 2


def implied_volatility(prices: Array) -> Array:
    return jo.root_scalar(
        lambda volatility: call_prices(volatility) - prices, bracket=(0.01, 3.0)
    ).x


def main() -> tuple[Array, Array]:
    prices = call_prices(jnp.asarray(SMILE))
    volatility, per_price = jax.jvp(implied_volatility, (prices,), (jnp.ones_like(prices),))
    print("strike  years   price  volatility  per unit of price")
    for row in zip(STRIKES[:5], YEARS, prices, volatility, per_price, strict=False):
        print("{:6.3f} {:6.2f} {:7.4f} {:11.4f} {:18.3f}".format(*row))
    return volatility, per_price


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
