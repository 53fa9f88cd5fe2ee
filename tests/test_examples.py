"""Each example finds the right answer."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from sklearn import linear_model

from examples import (
    beam_design,
    cart_pole,
    gallery,
    implied_volatility,
    lasso_path,
    learn_controller,
    lennard_jones,
    new_method,
    spectra,
    tune_regularisation,
)

pytestmark = pytest.mark.usefixtures("jax_defaults")


def test_the_tuned_penalty_is_the_one_that_scipy_finds():
    signed = tune_regularisation.LABELS[:, None] * tune_regularisation.FEATURES

    def validation_loss(log_penalty):
        def training_loss(w):
            return np.logaddexp(0, -signed[:100] @ w).mean() + np.exp(log_penalty) * w @ w

        weights = scipy.optimize.minimize(training_loss, np.zeros(30), tol=1e-7).x
        return np.logaddexp(0, -signed[100:] @ weights).mean()

    best = scipy.optimize.minimize_scalar(validation_loss, bounds=(-8, 0)).x
    assert tune_regularisation.main() == pytest.approx(best, abs=0.02)


def test_the_controller_learns_the_weights_of_its_teacher():
    assert_allclose(learn_controller.main(), learn_controller.TEACHER, rtol=0.02)


def test_the_cart_pole_has_ipopts_effort_and_draws_its_picture(tmp_path):
    jax.config.update("jax_enable_x64", True)
    effort, slope = cart_pole.main(tmp_path / "cart.png")
    assert effort == pytest.approx(58.81789, abs=1e-5) and slope == pytest.approx(-3.62, abs=0.01)
    assert (tmp_path / "cart.png").stat().st_size > 10_000


def test_the_beam_has_the_published_cost():
    assert beam_design.main() == pytest.approx(1.724852, rel=1e-4)


def test_the_tuned_lasso_is_as_good_as_the_best_on_scikit_learns_path():
    (a, y), (b, z) = lasso_path.TRAINING, lasso_path.VALIDATION
    fits = (linear_model.Lasso(weight).fit(a, y) for weight in np.geomspace(0.01, 1, 40))
    best = min(np.mean((fit.predict(b) - z) ** 2) / 2 for fit in fits)
    assert lasso_path.main() == pytest.approx(best, rel=0.01)


def test_lennard_jones():
    jax.config.update("jax_enable_x64", True)
    assert lennard_jones.main(13, 4, 40) == pytest.approx(-44.326801, abs=1e-6)


def test_implied_volatilities_and_their_vegas():
    jax.config.update("jax_enable_x64", True)
    volatility, per_price = implied_volatility.main()
    assert_allclose(volatility, implied_volatility.SMILE, rtol=1e-9)
    root_years = np.sqrt(implied_volatility.YEARS)
    spread = implied_volatility.SMILE * root_years
    vega = (
        scipy.stats.norm.pdf(spread / 2 - np.log(implied_volatility.STRIKES) / spread) * root_years
    )
    assert_allclose(per_price, 1 / vega, rtol=1e-7)


def test_new_method():
    assert_allclose(new_method.main(), [[np.log(2), np.log(4), 1.5], [0.5, 0.25, 0]], atol=1e-3)


def test_the_gallery_shows_the_right_things():
    jax.config.update("jax_enable_x64", True)
    paths, convergence, basins, fit = gallery.main().axes
    assert_allclose(paths.lines[0].get_xydata()[[0, -1]], [[-1.2, 1], [1, 1]], atol=1e-6)
    assert convergence.lines[0].get_ydata()[0] == pytest.approx(24.2)

    stars = np.vstack([line.get_xydata() for line in basins.lines])
    assert len(stars) == 4
    assert np.abs(stars - [3, 2]).sum(axis=1).min() < 1e-6
    assert sum(len(dots.get_offsets()) for dots in basins.collections) == 4000

    x, y = fit.lines[0].get_data()
    estimates, covariance = scipy.optimize.curve_fit(gallery.peak, x, y, [1, 0, 1])
    assert_allclose(
        fit.child_axes[0].lines[1].get_ydata(), y - gallery.peak(x, *estimates), atol=1e-4
    )
    band = fit.collections[0].get_paths()[0].vertices
    where = band[np.argmax(band[:, 1]), 0]
    slopes = scipy.optimize.approx_fprime(estimates, lambda p: gallery.peak(where, *p))
    half = scipy.stats.t.ppf(0.975, len(x) - 3) * np.sqrt(slopes @ covariance @ slopes)
    assert np.ptp(band[band[:, 0] == where, 1]) == pytest.approx(2 * half, rel=1e-3)


def test_the_error_bars_of_the_spectra_hold_the_truth_as_often_as_they_claim():
    shares = spectra.main(2000)
    assert shares.pop("success") == 1
    assert_allclose(list(shares.values()), 0.95, atol=0.02)
