"""Calibrate a NumPy simulator, which JAX can neither trace nor differentiate, with RAS."""

import jax
import numpy as np

import jaxopt_local as jo

TRUTH = {"infection": 0.45, "recovery": 0.12}
DAYS = 60


def simulate(infection: float, recovery: float) -> np.ndarray:
    """The share of people who are ill on each day of an outbreak, with a lockdown at its height."""
    susceptible, ill = 0.999, 0.001
    curve = np.empty(DAYS)
    for day in range(DAYS):
        contact = 1.0 if ill < 0.1 else 0.1 / ill
        new = infection * contact * susceptible * ill
        susceptible, ill = susceptible - new, ill + new - recovery * ill
        curve[day] = ill
    return curve


def misfit(rates: dict[str, float], observed: np.ndarray) -> float:
    return float(np.mean((simulate(**rates) - observed) ** 2))


def main() -> dict[str, float]:
    """Recover the rates from one outbreak, and return them."""
    result = jo.minimize(
        jo.black_box(misfit),
        {"infection": 0.8, "recovery": 0.3},
        args=(simulate(**TRUTH),),
        method="ras",
        bounds=jo.Bounds(0.01, 1.0),
        stop=jo.Stop(xtol=1e-5, max_evals=2000),
        key=jax.random.key(0),
    )
    print(result)
    return {name: float(rate) for name, rate in result.x.items()}


if __name__ == "__main__":
    main()
