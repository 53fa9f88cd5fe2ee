"""Fit thousands of noisy spectra in one batch, each with its own error bars and dead channels."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxopt_local as jo

WAVELENGTHS = np.linspace(650.0, 662.0, 64)  # In nm.
READ_NOISE = 3.0
RANGES = {"height": (40, 120), "centre": (654, 658), "width": (0.5, 1.2), "background": (10, 30)}


def line(wavelength: Array, height: Array, centre: Array, width: Array, background: Array) -> Array:
    return background + height * jnp.exp(-0.5 * ((wavelength - centre) / width) ** 2)


def simulate(count: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The true parameters, and spectra in which one channel in fifty is dead."""
    rng = np.random.default_rng(0)
    truth = {name: rng.uniform(*ends, count) for name, ends in RANGES.items()}
    clean = np.asarray(jax.vmap(lambda p: line(jnp.asarray(WAVELENGTHS), **p))(truth))
    noisy = rng.normal(clean, READ_NOISE)
    return truth, np.where(rng.random(noisy.shape) < 0.02, np.nan, noisy)


def fit(spectrum: Array) -> jo.FitResult:
    lowest, highest = jnp.nanmin(spectrum), jnp.nanmax(spectrum)
    centre = jnp.asarray(WAVELENGTHS)[jnp.nanargmax(spectrum)]
    guess = {"height": highest - lowest, "centre": centre, "width": 1.0, "background": lowest}
    return jo.curve_fit(
        line, WAVELENGTHS, spectrum, guess, sigma=READ_NOISE, absolute_sigma=True, nan_policy="omit"
    )


def main(count: int = 4000) -> dict[str, float]:
    """Returns the share of fits that succeed, and of 95% intervals that hold each true value."""
    truth, spectra = simulate(count)
    fits = jax.device_get(jax.jit(jax.vmap(fit))(spectra))
    print(fits.summary(), end="\n\nThe first spectrum:\n")
    print(jax.tree.map(lambda field: field[0], fits).summary(), end="\n\n")

    shares = {"success": float(np.mean(fits.success))}
    for name, values in truth.items():
        shares[name] = float(np.mean(np.abs(fits.x[name] - values) <= 1.96 * fits.stderr[name]))
        print(f"The 95% interval holds the true {name} in {shares[name]:.1%} of the spectra.")
    return shares


if __name__ == "__main__":
    main()
