"""`mle`, against statsmodels and known values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.scipy import stats

import jaxopt_local as jo

RNG = np.random.default_rng(0)
DESIGN = sm.add_constant(RNG.normal(size=(200, 2)) * [1, 100])
PREDICTOR = DESIGN @ [0.5, -1, 0.004]
# Givens and Hoeting, Computational Statistics.
CAUCHY = np.array([
    1.77, -0.23, 2.76, 3.80, 3.47, 56.75, -1.34, 4.24, -2.44, 3.29,
    3.71, -2.40, 4.53, -0.07, -1.05, -13.87, -2.53, -1.75, 0.27, 43.21,
])  # fmt: skip


def assert_agrees(fit, known):
    assert fit.success
    np.testing.assert_allclose(fit.x, known.params, rtol=1e-6)
    np.testing.assert_allclose(fit.cov, known.cov_params(), rtol=1e-6)
    np.testing.assert_allclose([fit.fun, fit.loglik, fit.aic], [known.llf, known.llf, known.aic])
    row = next(line for line in fit.summary().splitlines() if line.startswith("x[1]")).split()
    np.testing.assert_allclose(np.array(row[3:], float), known.conf_int()[1], rtol=1e-6)


def test_logistic_regression_by_the_observed_information():
    def loglik(beta, outcomes):
        return jnp.sum(outcomes * (DESIGN @ beta) - jnp.logaddexp(0.0, DESIGN @ beta))

    outcomes = 1.0 * (np.random.default_rng(1).logistic(size=200) < PREDICTOR)
    assert_agrees(jo.mle(loglik, np.zeros(3), (outcomes,)), sm.Logit(outcomes, DESIGN).fit(disp=0))


def test_poisson_regression_by_scoring():
    def loglik(beta, counts):
        return jnp.sum(stats.poisson.logpmf(counts, jnp.exp(DESIGN @ beta)))

    def information(beta, counts):
        return DESIGN.T @ (jnp.exp(DESIGN @ beta)[:, None] * DESIGN)

    counts = 1.0 * np.random.default_rng(2).poisson(np.exp(PREDICTOR))
    fit = jo.mle(loglik, np.zeros(3), (counts,), information=information)
    assert_agrees(fit, sm.Poisson(counts, DESIGN).fit(disp=0))
    assert fit.nit < 12


def cauchy(theta, sample):
    return jnp.sum(stats.cauchy.logpdf(sample, theta))


def test_the_cauchy_sample_has_four_maxima_and_its_expected_information_is_used():
    fit = jo.multistart(
        cauchy, np.array([-1.0, 0, 3, 4.7, 42, 57]), (CAUCHY,),
        solve=jo.mle, information=lambda theta, sample: sample.size / 2,
    )  # fmt: skip
    np.testing.assert_allclose([fit.x, fit.fun], [-0.1922866, -72.915820], atol=1e-6)
    np.testing.assert_allclose(fit.stderr, 10**-0.5)
    found = sorted(float(maximum.x) for maximum in fit.minima())
    np.testing.assert_allclose(found, [-0.1922866, 2.817472, 42.795377, 56.253358], atol=1e-6)


def test_an_estimate_and_its_error_can_be_differentiated_by_the_data():
    def fit(sample):
        def loglik(p):
            return jnp.sum(stats.norm.logpdf(sample, p["mean"], p["sd"]))

        result = jo.mle(loglik, {"mean": 0.0, "sd": 5.0}, method="newton")
        return result.x["mean"], result.stderr["mean"]

    mean, error = jax.jit(jax.jacrev(fit))(CAUCHY)
    np.testing.assert_allclose(mean, 1 / 20, rtol=1e-8)
    np.testing.assert_allclose(error, (CAUCHY - CAUCHY.mean()) / CAUCHY.std() / 20**1.5, rtol=1e-7)


def test_parameters_on_a_ridge_of_the_likelihood_get_infinite_errors():
    def loglik(p):
        return jnp.sum(stats.norm.logpdf(CAUCHY, p["mean"], p["scale"][0] * p["scale"][1]))

    fit = jo.mle(loglik, {"mean": 0.0, "scale": [2.0, 3.0], "unused": 1.0})
    assert fit.success and np.isinf([*fit.stderr["scale"], fit.stderr["unused"]]).all()
    np.testing.assert_allclose(fit.stderr["mean"], CAUCHY.std() / 20**0.5, rtol=1e-6)
    np.testing.assert_allclose(fit.aic, 4 - 2 * fit.fun)
    marked = [
        row.split()[0] for row in fit.summary().splitlines() if row.endswith("not determined")
    ]
    assert marked == ["scale[0]", "scale[1]", "unused"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "fisher-scoring"}, ValueError, "needs information="),
        ({"information": 10.0}, TypeError, "information must be a function"),
        ({"information": lambda *_: jnp.ones(3)}, ValueError, "information must return a matrix"),
        ({"method": jo.GaussNewton()}, ValueError, "is for least_squares, not mle"),
    ],
)
def test_misuse(options, error, message):
    with pytest.raises(error, match=message):
        jo.mle(cauchy, 0.0, (CAUCHY,), **options)
