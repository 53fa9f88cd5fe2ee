"""On random linear least-squares problems in random boxes, the promises hold."""

import jax
import numpy as np
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxopt_local as jo

points = []


def residuals(x, matrix, target):
    jax.debug.callback(points.append, x)
    return matrix @ x - target


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(0, 2**32 - 1), st.integers(1, 3), st.integers(1, 4) | st.just(500))
def test_success_is_optimal_and_nothing_leaves_the_box_or_the_budget(seed, rank, budget):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(5, rank)) @ rng.normal(size=(rank, 3)) * 10 ** rng.uniform(-2, 2, 3)
    target, x0, lower = rng.normal(size=5), 3 * rng.normal(size=3), rng.normal(size=3)
    upper = lower + rng.exponential(2, 3)
    points.clear()
    result = jo.least_squares(
        residuals, x0, (matrix, target), bounds=(lower, upper), stop=jo.Stop(max_evals=budget)
    )
    jax.effects_barrier()

    assert result.nfev == len(points) <= budget
    assert np.all((lower <= np.array(points)) & (np.array(points) <= upper))
    start = np.sum((matrix @ np.clip(x0, lower, upper) - target) ** 2) / 2
    assert result.cost <= start * (1 + 1e-12)
    assert result.success or budget < 500
    if result.success:
        best = scipy.optimize.lsq_linear(matrix, target, (lower, upper), method="bvls", tol=1e-14)
        assert result.cost <= best.cost * (1 + 1e-9)
