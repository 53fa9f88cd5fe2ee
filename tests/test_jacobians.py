"""Each way of forming a Jacobian by autodiff, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._jax.programs import equations


def operations(function, name, *args):
    return sum(step.primitive.name == name for step in equations(jax.make_jaxpr(function)(*args)))


@pytest.mark.parametrize("points", [6, 30], ids=["all columns at once", "column by column"])
def test_an_infinite_slope_that_nothing_moves_along_counts_as_zero(points):
    dose, (top, middle, power) = np.linspace(0, 8, points), (3.0, 2.0, 0.7)

    def hill(p):
        return p[0] / (1 + (dose / p[1]) ** p[2])

    data = hill(np.array([top, middle, power]))
    result = jo.least_squares(lambda p: hill(p) - data, np.array([2.0, 1.0, 0.5]))
    assert result.success
    assert_allclose(result.x, [top, middle, power], rtol=1e-9)
    steepness = data**2 / top * (dose / middle) ** power
    logs = np.log(np.where(dose > 0, dose, 1) / middle)
    expected = np.stack([data / top, steepness * power / middle, -steepness * logs], axis=1)
    assert_allclose(result.jac, expected, atol=1e-8)


def test_a_product_with_the_data_is_not_repeated_for_each_column():
    def products(n):
        design = np.random.default_rng(0).normal(size=(40, n))

        def fit(x0):
            return jo.least_squares(lambda p: jnp.exp(design @ p) - 1, x0).x

        steps = equations(jax.make_jaxpr(fit)(np.ones(n)))
        with_data = (s for s in steps if any(a.aval.shape == design.shape for a in s.invars))
        return sum(step.primitive.name == "dot_general" for step in with_data)

    assert 0 < products(3) == products(7)


@pytest.mark.parametrize("solver", [jo.least_squares, jo.minimize])
def test_a_loop_in_the_function_gives_its_value_and_its_slopes_in_one_pass(solver):
    target = np.array([2.0, 3.0])

    def misfit(x):
        def step(carry):
            return carry[0] + 1, jnp.cbrt(carry[1])

        residuals = lax.while_loop(lambda carry: carry[0] < 2, step, (0, x))[1] - target ** (1 / 9)
        return (residuals if solver is jo.least_squares else residuals @ residuals), 2 * x

    def solve(x0):
        return solver(misfit, x0, has_aux=True)

    result = solve(np.ones(2))
    assert result.success
    assert_allclose(result.x, target, rtol=1e-7)
    assert_allclose(result.aux, 2 * result.x)
    # In the loop and in the check's probes.
    assert operations(lambda x0: solve(x0).x, "cbrt", np.ones(2)) == 2
