import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_local as jo


def bowl(x):
    return 0.5 * x[0] ** 2 + 2.5 * x[1] ** 2


def test_steepest_descent_takes_the_known_step():
    method = jo.GradientDescent(line_search=jo.ExactSearch())
    result = jo.minimize(bowl, [5.0, 1.0], method=method, history=1)
    np.testing.assert_allclose(result.history.x[0], [10 / 3, -2 / 3], rtol=1e-12)
    assert result.success


def test_cg_ends_in_two_steps():
    result = jo.minimize(bowl, [5.0, 1.0], method=jo.CG(line_search=jo.ExactSearch()), history=2)
    np.testing.assert_allclose(result.history.x[1], 0, atol=1e-12)


@pytest.mark.parametrize(
    "search",
    [jo.ExactSearch("brent"), jo.ExactSearch(jo.ShubertPiyavskii(1e5, gap=1.0), longest=0.02)],
    ids=["brent", "global"],
)
def test_the_known_minimum_along_a_line(search):
    def along(alpha):
        x = jnp.array([1.0, 2, 3]) + alpha * jnp.array([0.0, -1, -1])
        return jnp.sin(x[0] * x[1]) + jnp.exp(x[1] + x[2]) - x[2]

    method = jo.GradientDescent(line_search=search)
    result = jo.minimize(along, 0.0, method=method, stop=jo.Stop(max_steps=1))
    assert result.x == pytest.approx(3.1270456, abs=2e-7)


MATRIX = np.array([[4.0, 1, 1], [1, 3, -1], [1, -1, 5]])
RHS = np.array([1.0, 2, -3])


def quadratic(x):
    return x @ MATRIX @ x / 2 - RHS @ x


def solve_by_coordinates(lower, upper):
    bounds = jo.Bounds(np.array(lower, float), np.array(upper, float))
    return jo.minimize(quadratic, np.zeros(3), method=jo.Coordinate(), bounds=bounds, history=3)


def test_coordinate_descent_is_gauss_seidel():
    result, x = solve_by_coordinates([-np.inf] * 3, [np.inf] * 3), np.zeros(3)
    for sweep in result.history.x:
        x += np.linalg.solve(np.tril(MATRIX), RHS - MATRIX @ x)
        np.testing.assert_allclose(sweep, x, rtol=1e-10)
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.solve(MATRIX, RHS), atol=1e-8)


def test_coordinate_descent_lands_exactly_on_bounds():
    result = solve_by_coordinates([0, 0, -0.1], [1, 0.3, 1])
    assert result.success and result.x[1:].tolist() == [0.3, -0.1]
    assert result.x[0] == pytest.approx(0.2, abs=1e-9)


def test_coordinate_descent_follows_a_curved_valley():
    result = jo.minimize(jo.problems.rosenbrock, [-1.2, 1.0], method=jo.Coordinate("brent"))
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-6)


def test_the_inner_method_is_checked():
    with pytest.raises(ValueError, match="golden"):
        jo.ExactSearch("bfgs")
    with pytest.raises(ValueError, match="longest"):
        jo.Coordinate(jo.ShubertPiyavskii(1.0))
