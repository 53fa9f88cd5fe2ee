"""Sandwich errors, propagated errors, several data sets and wide fits."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import jaxopt_local as jo
from jaxopt_local._linalg.dense.secular import wide_step

RNG = np.random.default_rng(5)
T = np.linspace(0.1, 4, 40)
X = np.stack([np.ones(40), T], axis=1)
Y = 1 + 0.5 * T + 0.2 * T * RNG.standard_t(3, 40)
COUNTS = RNG.negative_binomial(2, 2 / (2 + np.exp(1 + 0.4 * T))).astype(float)
OLS = sm.OLS(Y, X).fit()


def line(t, a, b):
    return a + b * t


def poisson(p):
    return COUNTS * (X @ p) - jnp.exp(X @ p)


@pytest.mark.parametrize("absolute", [False, True])
def test_a_curves_sandwich_is_hc2(absolute):
    sigma, y = 1 + T, np.where(np.arange(40) == 7, np.nan, Y)
    fit = jo.curve_fit(
        line, T, y, [0.0, 0.0],
        sigma=sigma, absolute_sigma=absolute, nan_policy="omit", cov="sandwich",
    )  # fmt: skip
    peer = sm.WLS(y, X, sigma**-2, missing="drop").fit(cov_type="HC2")
    assert_allclose(fit.cov, peer.cov_params(), rtol=1e-8)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_fits_sandwich_is_the_spread_of_its_estimates(loss):
    def fit(y, **options):
        return jo.curve_fit(line, T, y, [1.0, 0.5], loss=loss, f_scale=0.3, **options)

    data = 1 + 0.5 * T + 0.3 * np.random.default_rng(1).standard_t(2, (4000, 40))
    fits = jax.vmap(lambda y: fit(y, cov="sandwich"))(data)
    assert_allclose(np.mean(fits.stderr, axis=0), np.std(fits.x, axis=0), rtol=0.07)
    assert 'cov="sandwich"' in fit(data[0]).summary()
    assert 'cov="sandwich"' not in jax.tree.map(lambda field: field[0], fits).summary()


def test_a_point_that_the_curve_must_pass_through_gets_the_typical_noise():
    fit = jo.curve_fit(lambda t, a, b: jnp.where(t > 3.99, a, b), T, Y, [0.0, 0.0], cov="sandwich")
    assert_allclose(fit.stderr[0], np.std(Y[:-1], ddof=1))


@pytest.mark.parametrize(
    "options",
    [{}, {"jac": "finite-difference"}, {"constraints": jo.Constraint(jnp.sum, upper=99.0)}],
)
def test_a_likelihoods_sandwich_is_statsmodels(options):
    fit = jo.mle(poisson, [1.0, 0.1], cov="sandwich", **options)
    peer = sm.GLM(COUNTS, X, sm.families.Poisson()).fit(cov_type="HC0")
    assert_allclose(fit.cov, peer.cov_params(), rtol=1e-3 if "jac" in options else 1e-6)
    assert_allclose(fit.loglik, poisson(peer.params).sum())


def test_a_sandwich_needs_the_observations_and_a_matrix_is_not_summed():
    with pytest.raises(ValueError, match="each observation"):
        jo.mle(lambda p: poisson(p).reshape(2, -1).sum(axis=1), [1.0, 0.1], cov="sandwich")
    with pytest.raises(ValueError, match="shape"):
        jo.mle(lambda p: jnp.outer(p, p), [1.0, 0.1])


def test_propagated_errors_are_the_bands_of_statsmodels_in_any_pytree():
    fit = jo.curve_fit(line, T, Y, {"a": 0.0, "b": 0.0})
    value, error = fit.propagate(lambda p: {"band": line(T, **p), "own": [p["a"], p["b"], 3]})
    assert_allclose(value["band"], OLS.fittedvalues)
    assert_allclose(error["band"], OLS.get_prediction().se_mean)
    assert type(error["own"]) is list
    assert_allclose(error["own"], [*OLS.bse, 0])


@pytest.mark.parametrize(("dtype", "degree"), [(np.float32, 2), (np.float64, 4)])
@pytest.mark.parametrize("cov", [None, "sandwich"])
def test_a_band_keeps_its_digits_where_parameters_are_correlated(dtype, degree, cov):
    years, y = np.linspace(1981, 2020, 40, dtype=dtype), np.sin(7 * T).astype(dtype)
    start = np.zeros(degree + 1, dtype)
    fit = jo.curve_fit(lambda t, p: jnp.polyval(p, t), years, y, (start,), cov=cov)
    peer = sm.OLS(y, np.vander(T, degree + 1)).fit(cov_type="HC2" if cov else "nonrobust")
    band = fit.propagate(lambda p: jnp.polyval(p[0], years))[1]
    assert_allclose(band, peer.get_prediction().se_mean, rtol=0.05)


def test_a_variance_at_zero_spoils_no_other_error():
    noise = np.array([15, 10, 16, 11, 9, 11, 10, 18.0])
    y = 0.3 * np.array([28, 8, -3, 7, -1, 1, 18, 12.0])
    fit = jo.mle(
        lambda p: jax.scipy.stats.norm.logpdf(y, p[0], jnp.sqrt(noise**2 + p[1])), [0.0, 10.0],
        bounds=[(None, None), (0, None)],
    )  # fmt: skip
    assert_allclose(fit.stderr, [np.sum(noise**-2) ** -0.5, np.inf])
    assert_allclose(fit.propagate(lambda p: p)[1], fit.stderr)
    assert_allclose(fit.aic, 4 - 2 * fit.loglik)
    assert "not determined" not in fit.summary()


def product(t, a, b, c, idle):
    return a + b * c * t


def combinations(p):
    return jnp.stack([p[0], p[1] * p[2], p[1] / p[2], p[1], p[0] + 1e-9 * p[3]])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["curve", "likelihood", "constrained", "differences"])
def test_a_determined_combination_of_undetermined_parameters_is_finite(kind, dtype):
    t, y, start = T.astype(dtype), Y.astype(dtype), np.array([1, 2, 0.3, 1], dtype)
    if kind in ("curve", "constrained"):
        rule = jo.Constraint(lambda p: p[0], upper=99.0) if kind == "constrained" else None
        fit = jo.curve_fit(product, t, y, start, constraints=rule)
    else:
        hess, scale = "finite-difference" if kind == "differences" else None, float(OLS.scale)
        fit = jo.mle(lambda p: -((product(t, *p) - y) ** 2) / 2 / scale, start, hess=hess)
    assert_allclose(fit.propagate(combinations)[1], [*OLS.bse, np.inf, np.inf, np.inf], rtol=5e-3)


def test_propagation_allows_for_what_is_held():
    fit = jo.curve_fit(line, T, Y, {"a": 1.0, "b": 0.0}, fixed="a")
    value, error = fit.propagate(lambda p: p["a"] + 2 * p["b"])
    assert_allclose([value, error], [1 + 2 * fit.x["b"], 2 * fit.stderr["b"]])
    tied = jo.curve_fit(line, T, Y, [1.0, 0.5], constraints=jo.Constraint(jnp.sum, 1.5, 1.5))
    errors = tied.propagate(lambda p: (p[0] + p[1], p[0] - p[1]))[1]
    assert_allclose(errors, [0, 2 * tied.stderr[0]], atol=1e-8)


def test_propagation_composes_with_batches_and_derivatives():
    def fit(y):
        return jo.curve_fit(line, T, y, [0.0, 0.0])

    fits = jax.vmap(fit)(np.stack([Y, 1e-30 * Y, np.nan * Y]))
    assert_allclose(fits.propagate(lambda p: p)[1], np.outer([1, 1e-30, np.nan], OLS.bse))
    slope = jax.jit(jax.grad(lambda scale: fit(scale * Y).propagate(lambda p: 3 * p[1])[1]))(2.0)
    assert_allclose(slope, 3 * OLS.bse[1])
    assert jo.curve_fit(line, T[:2], Y[:2], [0.0, 0.0]).propagate(jnp.sum)[1] == np.inf


def test_propagation_takes_a_whole_model_and_complex_values():
    class Line(eqx.Module):
        weights: jax.Array
        link: callable

    fit = jo.curve_fit(
        lambda t, m: m.link(line(t, *m.weights)), T, Y, Line(jnp.ones(2), jnp.negative)
    )
    value, error = fit.propagate(lambda m: jax.lax.complex(*m.link(m.weights)))
    assert_allclose([value, error], [complex(*OLS.params), complex(*OLS.bse)])
    assert "weights[1]" in fit.summary()


@pytest.mark.parametrize("version", [1, 2])
def test_a_fit_of_an_earlier_release_propagates_its_covariance(version):
    fit = pickle.loads(
        (Path(__file__).parent / f"stored/version-{version}/fit.pickle").read_bytes()
    )
    assert fit.intervals is None
    error = fit.propagate(lambda p: sum(jnp.sum(leaf) for leaf in jax.tree.leaves(p)))[1]
    assert_allclose(error, np.sqrt(np.sum(fit.cov)), rtol=1e-5)


TIMES = {"early": T[:12], "late": T[15:]}
SETS = {
    name: c * np.exp(-0.6 * t) + 0.03 * RNG.normal(size=t.size)
    for (name, t), c in zip(TIMES.items(), (2, 5), strict=True)
}


def shared_rate(t, first, second, rate, np=jnp):
    return {"early": first * np.exp(-rate * t["early"]), "late": second * np.exp(-rate * t["late"])}


def test_a_global_fit_has_lmfits_errors():
    sigma = {"early": 0.02, "late": np.linspace(0.02, 0.05, 25)}
    fit = jo.curve_fit(
        lambda t, *p: shared_rate(t, *p),
        TIMES,
        SETS,
        [1.0, 1.0, 1.0],
        sigma=sigma,
        intervals="profile",
    )

    def residuals(p):
        return np.hstack(
            [(v - SETS[k]) / sigma[k] for k, v in shared_rate(TIMES, **p, np=np).items()]
        )

    minimizer = lmfit.Minimizer(residuals, lmfit.create_params(first=2, second=5, rate=0.6))
    peer = minimizer.leastsq()
    assert_allclose(fit.cov, peer.covar, rtol=1e-4)
    assert fit.dof == peer.nfree and jax.tree.map(len, fit.fun) == {"early": 12, "late": 25}
    rows = lmfit.conf_interval(minimizer, peer, ["rate"], [0.95])["rate"]
    assert_allclose([side[2] for side in fit.intervals], [rows[0][1], rows[2][1]], rtol=1e-4)


def test_sets_may_differ_in_their_noise_their_gaps_and_their_kind():
    spread = 0.1 * 0.5 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    t = [T[:12], np.where(np.arange(28) == 3, np.nan, T[12:]), T[:5], T[:2]]
    y = [Y[:12], Y[12:], Y[:5] + 0.4j, [np.nan, np.nan]]

    def model(t, a, b):
        first, second, third, fourth = (line(own, a, b) for own in t)
        return first, second, jax.lax.complex(third, b + 0 * third), fourth

    fit = jo.curve_fit(
        model, t, y, [0.0, 0.0],
        sigma=(spread, None, 0.5, 1.0), absolute_sigma=True, nan_policy="omit",
    )  # fmt: skip
    kept, whiten = np.arange(28) != 3, np.linalg.inv(np.linalg.cholesky(spread))
    rows = np.vstack([whiten @ X[:12], X[12:][kept], 2 * X[:5], np.tile([0, 2], (5, 1))])
    values = np.hstack([whiten @ Y[:12], Y[12:][kept], 2 * Y[:5], np.full(5, 0.8)])
    assert_allclose(fit.x, np.linalg.lstsq(rows, values)[0])
    assert_allclose(fit.cov, np.linalg.inv(rows.T @ rows))
    assert fit.dof == len(rows) - 2
    constant = np.linalg.slogdet(spread)[1] + 10 * np.log(0.25) + len(rows) * np.log(2 * np.pi)
    assert_allclose(fit.loglik, -fit.cost - constant / 2)


def test_rows_of_one_length_are_one_array_unless_each_has_its_sigma():
    def model(t, a, b):
        return line(t, a, b), line(t, a, -b)

    def jac(t, a, b):
        return X, X * np.array([[1, -1]])

    stacked = jo.curve_fit(model, T, (Y, Y[::-1]), [0.0, 0.0], sigma=np.outer([1, 3], 1 + 0 * T))
    apart = jo.curve_fit(model, T, (Y, Y[::-1]), [0.0, 0.0], sigma=(1, 3), jac=jac)
    assert stacked.fun.shape == (2, 40)
    assert_allclose(apart.fun, stacked.fun)
    assert_allclose(apart.cov, stacked.cov)


def test_a_gap_in_shared_regressors_or_a_none_is_left_out():
    u, v = np.where(np.arange(40) == 5, np.nan, T), T**2
    fit = jo.curve_fit(
        lambda x, a, b: (a * x[0], b * x[0] + x[1]), (u, v), (2 * T, [None, *(3 * T + v)[1:]]),
        [1.0, 1.0], sigma=(1.0, 1.0), nan_policy="omit",
    )  # fmt: skip
    assert_allclose(fit.x, [2, 3])
    assert fit.dof == 80 - 3 - 2
    assert jo.curve_fit(line, T[:4], [1, None, 2, 4], [0.0, 0.0], nan_policy="omit").dof == 1


def test_sets_that_do_not_match_are_named():
    with pytest.raises(ValueError, match="the model's value must have an entry for each"):
        jo.curve_fit(line, T, SETS, [0.0, 0.0])
    with pytest.raises(ValueError, match="sigma must have an entry for each"):
        jo.curve_fit(line, TIMES, SETS, [0.0, 0.0], sigma={"early": 1.0})
    with pytest.raises(ValueError, match=r"ydata\['late'\] holds NaN at index 1"):
        jo.curve_fit(line, TIMES, SETS | {"late": [1, np.nan]}, [0.0, 0.0])


@pytest.mark.parametrize("shape", [(2, 3), (12, 40), (12, 60)])
def test_independent_rows_need_no_check(shape):
    matrix = np.random.default_rng(0).normal(size=shape)
    fit = jo.least_squares(lambda x: matrix @ x - 1, np.zeros(shape[1]), stop=jo.Stop(max_evals=20))
    assert fit.success and fit.cost < 1e-25


@pytest.mark.parametrize("digits", [1, 11])
@pytest.mark.parametrize("radius", [0.1, np.inf])
def test_a_wide_step_is_the_shortest_for_its_damping(digits, radius):
    left, right = (np.linalg.qr(RNG.normal(size=(rows, 12)))[0] for rows in (12, 80))
    values, along = np.logspace(0, -digits, 12), RNG.normal(size=12) / 5
    step, full = jax.jit(wide_step)(
        left * values @ right.T, left @ along, np.float64(radius), 1e-14
    )

    def damped(damping):
        return right @ (values * along / (values**2 + damping))

    length = np.linalg.norm(step)
    damping = 0 if full else optimize.brentq(lambda d: np.linalg.norm(damped(d)) - length, 0, 99)
    assert full == (radius == np.inf) and (full or radius <= length <= 1.1 * radius)
    assert_allclose(step, damped(damping), atol=1e-4 * length)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_wide_fit_with_repeated_rows_and_bounds_reaches_scipys_cost(dtype):
    matrix = np.abs(np.random.default_rng(2).normal(size=(10, 60)))[[*range(10), 0, 1]]
    rhs = np.linspace(-1, 5, 12)
    a, b, start = matrix.astype(dtype), rhs.astype(dtype), np.ones(60, dtype)
    free = jo.least_squares(lambda x: a @ x - b, start)
    held = jo.least_squares(lambda x: a @ x - b, start, bounds=(0, np.inf))
    assert free.success and held.success
    assert_allclose(2 * free.cost, np.sum((rhs[:2] - rhs[10:]) ** 2) / 2, rtol=1e-5)
    assert_allclose(2 * held.cost, optimize.nnls(matrix, rhs)[1] ** 2, rtol=1e-5)
