"""`jac_sparsity=`, against SciPy and closed forms."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxopt_local as jo
from benchmarks import sparse_problems
from jaxopt_local._derivatives import detection
from jaxopt_local._derivatives.autodiff import Modes
from jaxopt_local._inputs import sparsity
from jaxopt_local._linalg.sparse import banded
from jaxopt_local._linalg.sparse.pattern import Pattern
from jaxopt_local._linalg.sparse.sparse import Sparse, compressed


def test_bratus_problem_and_its_derivative():
    def exact(load):
        theta = scipy.optimize.brentq(lambda t: t - (2 * load) ** 0.5 * np.cosh(t / 4), 0, 4)
        return 2 * np.log(np.cosh(theta / 4))

    def height(load):
        problem = sparse_problems.bratu(20_001, load)
        result = jo.root(problem.fun, problem.x0, jac_sparsity=problem.pattern)
        return result.x[10_000], result.success

    (found, success), slope = jax.jit(jax.value_and_grad(height, has_aux=True))(1.0)
    assert success
    assert_allclose([found, slope], [exact(1), (exact(1.0001) - exact(0.9999)) / 2e-4], rtol=1e-6)


def test_a_wide_band_that_is_not_symmetric():
    problem = sparse_problems.bratu_on_a_square(50, drift=20)
    result = jo.root(problem.fun, problem.x0, jac_sparsity=problem.pattern)
    assert result.success and np.abs(problem.fun(result.x)).max() < 1e-7


@pytest.mark.parametrize("name", ["bundle_adjustment", "sensor_network"])
def test_a_fit_reaches_scipys_cost(name):
    problem = getattr(sparse_problems, name)(150, seed=1)
    result = jo.least_squares(problem.fun, problem.x0, jac_sparsity=problem.pattern)
    peer = scipy.optimize.least_squares(
        jax.jit(problem.fun), problem.x0, jac_sparsity=problem.pattern, x_scale="jac"
    )
    assert result.success and result.nfev < 60
    assert peer.cost * (1 - 1e-3) < result.cost < peer.cost * (1 + 1e-9)


def test_an_ill_conditioned_fit_goes_on_after_its_residuals_near_their_rounding():
    fun, x0, pattern = sparse_problems.bratu(301, np.float32(1))
    result = jo.least_squares(fun, np.float32(x0), jac_sparsity=pattern)
    assert result.success and result.x[150] == pytest.approx(0.140539, rel=1e-3)


def test_without_a_pattern_a_fit_stops_once_its_cost_has():
    fun, x0, _ = sparse_problems.bundle_adjustment(100, seed=1)
    result = jo.least_squares(fun, x0, method=jo.LevenbergMarquardt(matrix_free=True), history=30)
    settled = int(np.argmax(result.history.fun <= result.cost * (1 + 1e-14))) + 2
    assert result.success and result.nfev <= settled + 2


def test_a_black_box_takes_a_few_calls_for_each_jacobian_and_a_missing_entry_is_caught():
    calls = []

    def broyden(x, coupling):
        calls.append(1)
        padded = np.pad(x, 1)
        return (3 - x) * x + 1 - padded[:-2] - 2 * padded[2:] + coupling * np.roll(x, 7)

    fun, pattern = jo.black_box(broyden, 300), sparse_problems.bratu(300).pattern
    result = jo.least_squares(fun, -np.ones(300), (0.0,), jac_sparsity=pattern)
    assert result.success and result.cost < 1e-20 and result.nfev == len(calls) < 150
    wrong = jo.least_squares(fun, -np.ones(300), (0.1,), jac_sparsity=pattern)
    assert wrong.status == jo.Status.BAD_SPARSITY and wrong.nit == 0


def test_an_entry_that_vanishes_at_the_start_is_caught_at_the_end():
    result = jo.root(lambda x: x - 1 + x * x[::-1], np.zeros(2), jac_sparsity=np.eye(2, dtype=bool))
    assert result.status == jo.Status.BAD_SPARSITY


def test_the_derivative_of_a_root_with_more_equations_than_variables():
    def solve(t):
        return jo.root(lambda x: jnp.array([1.0, 2]) * (x - t), 0.0, jac_sparsity=np.ones((2, 1))).x

    assert jax.grad(solve)(3.0) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_colours_blocks_and_bands_give_back_the_matrix(seed):
    rng, n = np.random.default_rng(seed), 200
    ring = sum(np.roll(np.diag(rng.normal(size=n)), k, 1) for k in (-2, -1, 1)) + 6 * np.eye(n)
    order = rng.permutation(n)
    matrix = np.kron(ring[order][:, order], np.eye(seed + 1) + 0.1)
    pattern, v = Pattern(*np.nonzero(matrix), matrix.shape), rng.normal(size=len(matrix))

    @jax.jit
    def images(v):
        sparse = Sparse.of(pattern, compressed(pattern, lambda u: matrix @ u, v))
        return (
            sparse.matvec(v),
            sparse.rmatvec(v),
            banded.inverse(sparse.matvec, pattern.band, v)(v),
        )

    assert pattern.colour_count <= 13 * (seed + 1)
    assert_allclose(images(v), [matrix @ v, v @ matrix, np.linalg.solve(matrix, v)], atol=1e-9)


@pytest.mark.parametrize(
    "other",
    [{"prox": jo.prox.L1()}, {"constraints": jo.Constraint(jnp.sum, 0)}],
    ids=["prox", "constraints"],
)
def test_a_pattern_is_refused_where_it_would_go_unused(other):
    with pytest.raises(ValueError, match="jac_sparsity does not combine"):
        jo.least_squares(jnp.sin, np.ones(3), jac_sparsity=np.eye(3), **other)


@pytest.fixture(params=["as installed", "without asdex"])
def detector(request, monkeypatch):
    if request.param == "without asdex":
        monkeypatch.setitem(sys.modules, "asdex", None)
    sparsity._detected.cache_clear()


def test_detection_follows_index_arrays_that_change(detector):
    n = 400

    def residuals(x, partners, gaps):
        return jnp.concatenate([x - 1, jnp.log(x[partners] / x) - gaps])

    for shift in (1, 3):
        partners = np.roll(np.arange(n), shift)
        result = jo.least_squares(
            residuals, np.linspace(1, 2, n), (partners, np.zeros(n)), jac_sparsity="auto"
        )
        assert result.success
        np.testing.assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.parametrize("forward", [True, False])
@pytest.mark.parametrize("n", [40, 5000])
def test_products_show_every_entry_and_few_more(n, forward):
    columns = np.random.default_rng(0).integers(n, size=(4, n + 7))

    def function(x):
        a, b, c, d = x[columns]
        return a * jnp.sqrt(b) + jnp.where(c < 0, c, d)

    found = detection.entries(function, np.ones(n), Modes(forward, True))
    wanted = {(row, column) for line in columns.tolist() for row, column in enumerate(line)}
    assert wanted <= set(zip(*found.tolist(), strict=True))
    assert found.shape[1] < 1.01 * len(wanted)


def test_a_pattern_is_detected(detector):
    problem = sparse_problems.bratu(300)
    result = jo.root(problem.fun, problem.x0, jac_sparsity="auto")
    assert result.success and np.abs(problem.fun(result.x)).max() < 1e-8


@pytest.mark.parametrize(
    ("pattern", "cure"),
    [(np.eye(2), "shape .3, 3."), (([0], [3]), "entries up to"), ("band", "SciPy sparse")],
)
def test_misuse_names_the_cure(pattern, cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        jo.root(jnp.sin, np.ones(3), jac_sparsity=pattern)
