"""`jo.linalg`, `jo.finite_difference`, `jo.classify` and `jo.convergence_order`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._linalg.dense.square import pivoted_solve
from jaxopt_local._linalg.iterative.equilibration import root_diagonal
from jaxopt_local._protocol.status import FLED, HALTED, is_among


def symmetric(eigenvalues):
    rng = np.random.default_rng(len(eigenvalues))
    basis = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    return basis * np.array(eigenvalues, float)[None, :] @ basis.T, basis


@pytest.mark.parametrize("n", [1, 3, 7, 30])
def test_factors_and_solves(n):
    matrix, basis = symmetric(np.geomspace(1, 100, n))
    indefinite, rhs = matrix - 9.5 * np.eye(n), np.arange(1.0, n + 1)

    @jax.jit
    def everything():
        factor, (lower, pivots) = jo.linalg.cholesky(matrix), jo.linalg.ldl(indefinite)
        solutions = (
            matrix @ jo.linalg.cholesky_solve(factor, rhs),
            matrix @ jo.linalg.conjugate_gradient(matrix, rhs).x,
            indefinite @ jo.linalg.ldl_solve((lower, pivots), rhs),
            basis @ pivoted_solve(jnp.asarray(basis), jnp.asarray(rhs))[0],
        )
        return factor, lower @ jnp.diag(pivots) @ lower.T, solutions, jo.linalg.cholesky(indefinite)

    factor, rebuilt, solutions, broken = everything()
    assert_allclose(factor, np.linalg.cholesky(matrix), atol=1e-12)
    assert_allclose(rebuilt, indefinite, atol=1e-9)
    assert_allclose(solutions, [rhs] * 4, rtol=1e-8)
    assert np.isnan(broken).any()
    assert jo.linalg.condition_number(matrix) == pytest.approx(100 if n > 1 else 1)


@pytest.mark.parametrize("least", [0.5, 0.0, -3.0])
def test_the_shift_is_zero_or_little_more_than_enough(least):
    matrix, _ = symmetric([least, 1, 5])
    factor, shift = jax.jit(jo.linalg.shifted_cholesky)(matrix)
    assert_allclose(factor @ factor.T, matrix + shift * np.eye(3), atol=1e-12)
    assert shift == 0 if least > 0 else -least <= shift <= 1e-6 - 4 * least


@pytest.mark.parametrize(
    ("eigenvalues", "slopes", "radius"),
    [
        ([1, 2, 3], [1, 1, 1], 5.0),
        ([1, 2, 3], [1, 1, 1], 0.1),
        ([-2, 1, 3], [1, 1, 1], 1.0),
        ([-2, 1, 3], [0, 1, 1], 2.0),
        ([-2, -2, 3], [0, 0, 0], 2.0),
        ([0, 0, 0], [1, 2, 3], 2.0),
    ],
    ids=["inside", "boundary", "indefinite", "hard", "saddle", "linear"],
)
def test_the_trust_region_step_meets_the_conditions_for_a_global_minimum(
    eigenvalues, slopes, radius
):
    matrix, basis = symmetric(eigenvalues)
    grad = basis @ slopes
    p, shift = jax.jit(jo.linalg.trust_region_step)(matrix, grad, radius)
    assert_allclose(matrix @ p + shift * p, -grad, atol=1e-10)
    assert shift >= max(0, -min(eigenvalues) - 1e-10)
    assert np.linalg.norm(p) <= radius + 1e-10
    assert shift * (radius - np.linalg.norm(p)) == pytest.approx(0, abs=1e-9)


def test_a_matrix_must_be_square():
    with pytest.raises(ValueError, match="square"):
        jo.linalg.cholesky(np.ones((2, 3)))


@pytest.mark.parametrize(("scheme", "rtol"), [("central", 1e-6), ("forward", 1e-3)])
def test_finite_differences(scheme, rtol):
    x, fun, differences = np.array([-1.2, 1.0, 0.5]), jo.problems.rosenbrock, jo.finite_difference
    grad, hessian = scipy.optimize.rosen_der(x), scipy.optimize.rosen_hess(x)
    assert_allclose(differences.gradient(fun, x, scheme=scheme), grad, rtol=rtol / 100)
    assert_allclose(differences.hessian(fun, x, scheme=scheme), hessian, rtol=rtol, atol=100 * rtol)
    jacobian = differences.jacobian(lambda x, a: a * x[:2] ** 2, x, 3.0, scheme=scheme, step=0.5)
    excess = 1.5 if scheme == "forward" else 0
    assert_allclose(jacobian, np.diag(6 * x + excess)[:2], atol=1e-12)


def polynomial(x, c):
    return c[0] * x[0] ** 2 + c[1] * x[1] ** 2 + c[2] * x[1] + c[3] * x[0] * x[1]


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("coefficients", "kind", "condition"),
    [
        ([1, 5, 0, 0], "minimum", 5),
        ([1e-8, 1e8, 0, 0], "minimum", 1e16),
        ([-1, -2, 0, 0], "maximum", 2),
        ([0, 0, 0, 1], "saddle", 1),
        ([1, 0, 0, 0], "degenerate", np.inf),
        ([1, 1, 0.01, 0], "not stationary", 1),
        ([1, 0, 1, 0], "not stationary", np.inf),
    ],
)
def test_classify(coefficients, kind, condition, scale):
    found = jo.classify(polynomial, [0, 0], scale * np.array(coefficients, float))
    assert (found.kind, found.condition_number) == (kind, pytest.approx(condition))


@pytest.mark.parametrize("order", [1, 1.62, 2])
def test_convergence_order(order):
    steps = [0.3]
    while steps[-1] > 1e-30:
        steps.append(0.5 * steps[-1] ** order)
    history = jo.History(None, None, None, np.array([*steps, np.nan]), None, None)
    result = jo.Result(np.ones(1), *[None] * 7, history=history)
    assert jo.convergence_order(result) == pytest.approx(order)


def test_the_estimate_of_a_diagonal_misses_no_row_of_equal_entries():
    matrix, ones = np.kron(np.eye(200), np.ones((2, 2))), jnp.ones(400)
    assert_allclose(root_diagonal(lambda v: matrix @ v, ones > 0, ones), 1, rtol=0.2)


def test_a_set_of_statuses_holds_no_other_code():
    codes = np.array([FLED, HALTED, *jo.Status], np.int32)
    endings = [status for status in jo.Status if status != jo.Status.RUNNING]
    sets = [endings, *([status] for status in endings)]
    found = jax.jit(lambda codes: [is_among(codes, *chosen) for chosen in sets])(codes)
    np.testing.assert_array_equal(found, [np.isin(codes, chosen) for chosen in sets])
