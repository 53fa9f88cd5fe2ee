"""`curve_fit`: agreement with SciPy, the forms of data, missing points and summaries."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import statsmodels.api as sm

import jaxopt_local as jo

RNG = np.random.default_rng(0)
X = np.arange(20.0)
Y = 50 * np.exp(-X / 5) + RNG.normal(size=20)
SIGMA = RNG.uniform(0.5, 2, 20)
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(X[:, None] - X)
START = [30.0, 0.5]
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "method": "trf", "jac": "cs"}


def decay(x, height, rate):
    return height * jnp.exp(-rate * x)


def assert_agrees_with_scipy(fit, x, y, **options):
    p, cov = scipy.optimize.curve_fit(
        lambda x, height, rate: height * np.exp(-rate * x), x, y, START, **options, **TIGHT
    )
    assert fit.success
    np.testing.assert_allclose(fit.x, p, rtol=1e-7)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-6)
    np.testing.assert_allclose(fit.stderr, np.sqrt(np.diag(cov)), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"sigma": SIGMA},
        {"sigma": COVARIANCE, "absolute_sigma": True},
        {"loss": "huber", "f_scale": 0.5},
    ],
    ids=["vector", "absolute matrix", "robust"],
)
def test_estimates_and_covariance_agree_with_scipy(options):
    assert_agrees_with_scipy(jo.curve_fit(decay, X, Y, START, **options), X, Y, **options)


def test_lists_columns_and_integers():
    x, y = X.astype(int), Y.round().astype(int)
    frame = pd.DataFrame({"x": x, "y": y}, index=x[::-1])
    for data in [(x, y), (x.tolist(), tuple(y.tolist())), (range(20), y), (frame.x, frame.y)]:
        assert_agrees_with_scipy(jo.curve_fit(decay, *data, START), x, y)


def test_omitted_points_differ_between_the_fits_of_a_batch():
    x, y = np.tile(X, (4, 1)), np.tile(Y, (4, 1))
    x[1, 0] = y[2, [3, 19]] = y[3] = np.nan

    def fit(x, y):
        return jo.curve_fit(decay, x, y, START, sigma=COVARIANCE, nan_policy="omit")

    fits = jax.vmap(fit)(x, y)
    for i, kept in enumerate(~np.isnan(x + y)[:3]):
        one = jax.tree.map(lambda field, i=i: field[i], jax.device_get(fits))
        assert_agrees_with_scipy(one, X[kept], Y[kept], sigma=COVARIANCE[kept][:, kept])
        assert one.dof == kept.sum() - 2
    assert fits.status[3] == jo.Status.NON_FINITE and np.isnan(fits.stderr[3]).all()
    assert "3 of 4 CONVERGED" in fits.summary() and "median std. error" in fits.summary()


def test_derivatives_by_the_data_are_exact_and_nan_stays_in_its_own_fit():
    def rate(y):
        fit = jo.curve_fit(decay, X, y, START)
        return fit.x[1] + fit.stderr[1], fit.status

    direction = RNG.normal(size=20)
    batch = np.stack([Y, Y + 1e-3 * direction, Y - 1e-3 * direction, np.where(X == 3, np.nan, Y)])
    (rates, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(rate, has_aux=True)))(batch)
    np.testing.assert_allclose(slopes[0] @ direction, (rates[1] - rates[2]) / 2e-3, rtol=1e-5)
    assert status[3] == jo.Status.NON_FINITE and not np.any(slopes[3])


def test_the_summary_is_that_of_weighted_regression():
    def line(frame, slope, level):
        return level + slope * frame["t"]

    def jacobian(frame, slope, level):
        return {"level": jnp.ones(20), "slope": frame["t"]}

    start = {"slope": 0, "level": 0}
    fit = jo.curve_fit(line, pd.DataFrame({"t": X}), Y, start, sigma=SIGMA, jac=jacobian)
    known = sm.WLS(Y, sm.add_constant(X), weights=SIGMA**-2).fit()
    np.testing.assert_allclose(fit.cov, known.cov_params())
    rows = {line.split()[0]: line.split()[1:] for line in fit.summary(0.9).splitlines() if line}
    for i, name in enumerate(["level", "slope"]):
        estimate, error, *interval = map(float, rows[name])
        np.testing.assert_allclose(
            [estimate, *interval], [known.params[i], *known.conf_int(0.1)[i]], rtol=1e-6
        )
        np.testing.assert_allclose(error, known.bse[i], rtol=1e-3)
    printed = [float(rows[name][-1]) for name in ("Residual", "Log-likelihood", "AIC")]
    np.testing.assert_allclose(printed, [known.ssr, known.llf, known.aic], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_undetermined_parameters_get_infinite_errors_and_leave_the_rest_right(dtype):
    def redundant(x, a, rate, b, unused, fixed):
        return decay(x, a * b, rate) + fixed

    box = jo.Bounds([None, 0, None, None, 0], [None, None, None, None, 0])
    x, y, start = (np.asarray(a, dtype) for a in (X, Y, [3, 0.5, 7, 1, 0]))
    fit, plain = (
        jo.curve_fit(redundant, x, y, start, bounds=box),
        jo.curve_fit(decay, X.astype(int), Y, START),
    )
    assert fit.success and fit.dof == 18 and fit.stderr.dtype == dtype
    np.testing.assert_allclose(fit.stderr, [np.inf, plain.stderr[1], np.inf, np.inf, 0], rtol=1e-4)
    rows = {line.split()[0]: line for line in fit.summary().splitlines() if line}
    assert [name for name in rows if rows[name].endswith("not determined")] == ["a", "b", "unused"]
    assert rows["fixed"].endswith("fixed")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"ydata": np.where(X == 7, np.nan, Y)}, ValueError, "ydata holds NaN at index 7.*omit"),
        ({"ydata": np.ma.masked_where(X == 2, Y)}, ValueError, "ydata holds NaN at index 2"),
        ({"xdata": np.full(20, np.inf), "nan_policy": "omit"}, ValueError, "xdata.*4 and 15 more"),
        ({"xdata": X[:17]}, ValueError, r"xdata of shape \(17,\).*ydata has shape \(20,\)"),
        ({"ydata": Y[:, None]}, ValueError, r"ydata has shape \(20, 1\)"),
        ({"ydata": []}, ValueError, "ydata is empty"),
        ({"xdata": pd.Series(pd.date_range("2020", periods=20))}, TypeError, "Convert dates"),
        ({"sigma": SIGMA[:3]}, ValueError, r"sigma has shape \(3,\)"),
        ({"sigma": np.where(X == 4, 0, SIGMA)}, ValueError, "positive, but is not at index 4"),
        ({"sigma": np.ones((20, 20))}, ValueError, "positive definite"),
        ({"nan_policy": "ignore"}, ValueError, "nan_policy must be"),
        ({"p0": [1.0, 2.0, 3.0]}, TypeError, r"p0 does not suit the model\(x, height, rate\)"),
        ({"p0": {"height": 1.0, "rat": 2.0}}, TypeError, "p0 does not suit"),
        ({"model": X}, TypeError, "model must be a function"),
    ],
)
def test_misuse(changes, error, message):
    with pytest.raises(error, match=message):
        jo.curve_fit(**{"model": decay, "xdata": X, "ydata": Y, "p0": START, **changes})
