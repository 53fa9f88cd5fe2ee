"""`Stop(check=False)`: the method's loop alone, for every kind of solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_local as jo

from .entry_points import ENTRIES, flat

UNCHECKED = jo.Stop(check=False)
METHODS = {
    "minimize": ["bfgs", "lbfgs", "newton", "cg", "nelder-mead", "cma-es"],
    "least_squares": ["lm", "gauss-newton"],
    "mle": ["fisher-scoring"],
    "root": [None],
    "fixed_point": [None],
    "root_scalar": [None],
    "minimize_scalar": [None],
}


@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name in METHODS for method in METHODS[name]]
)
def test_a_halt_is_a_success_with_a_derivative(name, method):
    entry = ENTRIES[name]

    def solve(t):
        result = entry.solve(entry.fun, t, method=method, stop=UNCHECKED)
        return flat(result.x), result

    x, slopes, result = jax.jit(lambda t: jax.jvp(solve, (t,), (1.0,), has_aux=True))(2.0)
    # A bracket is its own proof.
    assert result.status == (jo.Status.CONVERGED if "scalar" in name else jo.Status.UNCHECKED)
    assert result.success
    assert_allclose(x, np.log(2), atol=1e-6)
    assert_allclose(slopes, 1 / 2, rtol=1e-5)


@pytest.mark.parametrize("method", ["sqp", "interior-point", "augmented-lagrangian"])
def test_with_constraints(method):
    disc = jo.Constraint(lambda x: x @ x, upper=2.0)
    result = jo.minimize(jnp.sum, np.zeros(2), method=method, constraints=disc, stop=UNCHECKED)
    assert result.status == jo.Status.UNCHECKED
    assert_allclose(result.x, -1, rtol=1e-6)


def test_only_the_check_leaves_a_saddle():
    def solve(stop):
        return jo.minimize(lambda x: x[0] * x[1] + jnp.sum(x**4), np.zeros(2), stop=stop)

    assert solve(UNCHECKED).fun == 0
    assert solve(None).fun == pytest.approx(-1 / 8)


def test_tolerances_and_failures_keep_their_statuses():
    def solve(x0):
        stop = jo.Stop(gtol=1e-4, check=False)
        return jo.minimize(lambda x: x - jnp.log(x), x0, stop=stop).status

    statuses = jax.vmap(solve)(np.array([3.0, -1.0]))
    np.testing.assert_array_equal(statuses, [jo.Status.CONVERGED, jo.Status.NON_FINITE])


def test_check_is_true_or_false():
    with pytest.raises(TypeError, match="check must be True or False"):
        jo.Stop(check="no")
