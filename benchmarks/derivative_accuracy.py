"""How often the derivative of a solve is right, NaN or wrong."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .derivative_problems import FAMILIES, Family
from .harness import Table, show

DECADES = {np.float32: 2, np.float64: 4}
TOLERANCES = {np.float32: 0.05, np.float64: 1e-3}


def errors(family: Family, dtype: Any, seed: int = 0, count: int | None = None) -> np.ndarray:
    """For each solve that succeeds, the relative errors in forward and in reverse mode."""

    @jax.jit
    def derivatives(data: Any, weights: Any) -> Any:
        def solve(theta: Any) -> Any:
            z, result = family.solve(theta, *data)
            return z, result.success

        zero = jnp.zeros((), dtype)
        _, linear, success = jax.linearize(solve, zero, has_aux=True)
        return linear(zero + 1), jax.linear_transpose(linear, zero)(weights)[0], success

    rng, found = np.random.default_rng(seed), []
    for _ in range(count or family.count):
        data, exact = family.draw(rng, DECADES[dtype])
        unit = exact / (length := np.linalg.norm(exact))
        forward, reverse, success = derivatives(jax.tree.map(dtype, data), dtype(unit))
        if success:
            found.append([np.linalg.norm(forward / length - unit), abs(reverse / length - 1)])
    return np.array(found, float).reshape(-1, 2)


def counts(found: np.ndarray, dtype: Any) -> list[int]:
    """Right, NaN and wrong."""
    tolerance = TOLERANCES[dtype]
    return [int(np.sum(kind)) for kind in (found <= tolerance, np.isnan(found), found > tolerance)]


def tables() -> Iterator[Table]:
    yield Table(
        "Derivatives of solves",
        "Generated problems whose derivatives are known. The units of the variables and of the "
        "equations span four decades in float32 and eight in float64, and the conditioning of the "
        "balanced Jacobian half as many. Each solve that succeeds is differentiated in both modes. "
        "Right means within 5% in float32 and 0.1% in float64, in balanced units.",
        ["Problem", "Precision", "Solves", "Right", "NaN", "Wrong"],
        [
            [family.name, dtype.__name__, family.count, *counts(errors(family, dtype), dtype)]
            for family in FAMILIES
            for dtype in DECADES
        ],
    )


if __name__ == "__main__":
    show(tables())
