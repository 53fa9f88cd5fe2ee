"""The shortcuts that spare passes over a long vector must miss no entry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._linalg import vectors

N = 5000
# An entry that no sample of the vector holds.
ODD = 7
CENTRE = np.linspace(1, 2, N)


def test_the_tests_of_a_long_vector_see_every_entry():
    assert vectors.is_long(CENTRE)
    specials = np.array([1.0, -1e300, np.inf, -np.inf, np.nan])

    def findings(special):
        vector = jnp.asarray(CENTRE).at[ODD].set(special)
        positive = vectors.everywhere(lambda: vector > 0)
        return positive, vectors.is_finite(vector), vectors.has_nan(vector), vectors.largest(vector)

    expected = (
        specials > 0,
        np.isfinite(specials),
        np.isnan(specials),
        np.maximum(abs(specials), 2),
    )
    for schedule in (jax.vmap(findings), lambda batch: jax.lax.map(findings, batch)):
        np.testing.assert_array_equal(jax.jit(schedule)(specials), expected)


def test_the_largest_entry_has_its_derivative():
    gradient = jax.grad(vectors.largest)(jnp.array([1.0, -3.0, 2.0]))
    np.testing.assert_array_equal(gradient, [0, -1, 0])


def bowl(x, case):
    z = x[ODD] - 5
    last = jax.lax.switch(case, [lambda: jnp.cosh(z), lambda: -z, lambda: jnp.sqrt(z + 4)])
    return jnp.sum((x - CENTRE).at[ODD].set(0) ** 2) + last


def solve(case, stop=None):
    """From a start that is already right in every variable but one."""
    return jo.minimize(bowl, jnp.asarray(CENTRE).at[ODD].set(1), (np.int32(case),), stop=stop)


@pytest.mark.parametrize("stop", [None, jo.Stop(gtol=1e-9)], ids=["default", "gtol"])
def test_one_variable_keeps_a_large_solve_going(stop):
    result = solve(0, stop)
    assert result.success
    assert_allclose(result.x, np.where(np.arange(N) == ODD, 5, CENTRE), atol=1e-8)


def test_one_variable_makes_a_large_problem_unbounded_or_not_finite():
    assert solve(1).status == jo.Status.UNBOUNDED
    assert solve(2).status == jo.Status.NON_FINITE
