"""Profile intervals, against lmfit, MINOS and closed forms."""

import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxopt_local as jo
from jaxopt_local._results.quantile import student_quantile

T = np.linspace(0.1, 6, 30)
NOISE = np.random.default_rng(3).normal(size=(4, T.size))
TRUTH = {"fast": 3.0, "short": 0.5, "slow": 2.0, "long": 3.0}
LINE = 1 + 0.5 * T + 0.3 * NOISE[0]
WAITS = np.array([0.2, 0.9, 0.4, 0.5, 2.1, 0.7])
CHI2 = stats.chi2.ppf(0.95, 1)


def decays(t, fast, short, slow, long, np=jnp):
    return fast * np.exp(-t / short) + slow * np.exp(-t / long)


def line(t, a, b):
    return a + b * t


def waits(rate, data):
    return jnp.log(rate) - rate * data


def flat(fit):
    return np.array([np.hstack(jax.tree.leaves(side)) for side in fit.intervals])


def rate_interval(data, level=0.95):
    def excess(share):
        return 2 * len(data) * (share - 1 - np.log(share)) - stats.chi2.ppf(level, 1)

    shares = [optimize.brentq(excess, *ends, xtol=1e-14) for ends in ((1e-9, 1), (1, 1e3))]
    return np.array(shares) / np.mean(data)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-7), (np.float32, 3e-4)])
def test_the_quantile_is_students(dtype, rtol):
    miss, dof = np.meshgrid([0.9, 0.32, 0.05, 0.003], [1, 2, 3, 7, 30, 100, 10**4, 10**7])
    found = jax.jit(jax.vmap(student_quantile))(miss.ravel().astype(dtype), dof.ravel())
    assert_allclose(found, stats.t.isf(miss / 2, dof).ravel(), rtol=rtol)
    assert_allclose(student_quantile(jnp.asarray(2 * stats.norm.sf(5), dtype), None), 5, rtol=rtol)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_two_decays_have_lmfits_intervals(dtype):
    y = decays(T, **TRUTH, np=np) + 0.06 * NOISE[0]
    start = {name: dtype(value) for name, value in TRUTH.items()}
    fit = jo.curve_fit(
        lambda t, **p: decays(t, **p), T.astype(dtype), y.astype(dtype), start, intervals="profile"
    )
    peer = lmfit.Minimizer(lambda p: decays(T, **p, np=np) - y, lmfit.create_params(**TRUTH))
    for name, rows in lmfit.conf_interval(peer, peer.leastsq(), sigmas=[0.95]).items():
        ends = [side[name] for side in fit.intervals]
        assert_allclose(ends, [rows[0][1], rows[2][1]], rtol=2e-4)
        assert ends[0].dtype == dtype
    low, high = (side["long"] - fit.x["long"] for side in fit.intervals)
    assert high > -1.2 * low
    row = next(row for row in fit.summary().splitlines() if row.startswith("long"))
    assert_allclose(np.array(row.split()[3:], float), flat(fit)[:, 1], rtol=1e-6)
    assert "profiles" in fit.summary() and "profiles" not in fit.summary(0.68)


def test_a_likelihood_has_the_intervals_of_minos():
    data = np.random.default_rng(0).gamma(2.0, 1.5, 25)

    def loglik(p):
        return jax.scipy.stats.gamma.logpdf(data, p[0], scale=p[1])

    fit = jo.mle(loglik, [1.0, 1.0], intervals="profile", level=0.9)
    peer = iminuit.Minuit(lambda a, s: -2 * stats.gamma.logpdf(data, a, scale=s).sum(), a=2, s=1)
    peer.tol, peer.limits = 1e-4, (0.01, None)
    errors = peer.migrad().minos(cl=0.9).merrors.values()
    ends = np.array(peer.values) + np.array([[e.lower, e.upper] for e in errors]).T
    assert_allclose(fit.intervals, ends, rtol=2e-3)
    assert_allclose(fit.profile.threshold, stats.chi2.ppf(0.9, 1))
    assert_allclose(fit.profile.deviances[np.array([0, -1])], fit.profile.threshold, rtol=1e-3)
    assert np.all(np.diff(fit.profile.values, axis=0) >= 0)


@pytest.mark.parametrize(
    ("options", "width"),
    [
        ({}, stats.t.ppf(0.975, 27)),
        ({"sigma": 0.3, "absolute_sigma": True}, stats.norm.ppf(0.975)),
        ({"cov": "sandwich"}, stats.t.ppf(0.975, 27)),
        ({"jac": "finite-difference", "method": "gauss-newton"}, stats.t.ppf(0.975, 27)),
    ],
)
def test_a_linear_models_profiles_are_multiples_of_its_errors(options, width):
    y = np.where(np.arange(30) == 4, np.nan, LINE)
    fit = jo.curve_fit(line, T, y, [0.0, 0.0], intervals="profile", nan_policy="omit", **options)
    assert_allclose(fit.intervals, np.array(fit.x) + np.outer([-width, width], fit.stderr), 1e-6)


def test_a_bound_is_an_end_and_holds_the_other_parameters():
    free = jo.curve_fit(line, T, LINE, [0.0, 0.0])
    top = float(free.x[1] + 0.5 * free.stderr[1])
    bounds = jo.Bounds(-np.inf, np.array([np.inf, top]))
    fit = jo.curve_fit(line, T, LINE, [0.0, 0.0], bounds=bounds, intervals="profile")
    lower, upper = fit.intervals
    assert upper[1] == top
    squares = np.sum((lower[0] + top * T - LINE) ** 2)
    assert_allclose(squares / (2 * fit.cost), 1 + stats.f.ppf(0.95, 1, 28) / 28, rtol=1e-7)


def test_a_bound_at_which_the_likelihood_is_not_finite_or_the_estimate_lies():
    fit = jo.mle(waits, 1.0, (WAITS[:1],), bounds=(0.0, 3.0), intervals="profile")
    lowest = optimize.brentq(lambda r: 2 * (np.log(3 / r) - 0.2 * (3 - r)) - CHI2, 1e-9, 3)
    assert_allclose(fit.intervals, [lowest, 3], rtol=1e-6)


@pytest.mark.parametrize(
    "held", [{"fixed": "a"}, {"bounds": jo.Bounds(*[{"a": 1, "b": b} for b in (-9, 9)])}]
)
def test_a_fixed_parameter_is_its_own_interval(held):
    fit = jo.curve_fit(line, T, LINE, {"a": 1.0, "b": 0.0}, intervals="profile", **held)
    width = stats.t.ppf(0.975, 29) * np.sqrt(2 * fit.cost / 29 / (T @ T))
    assert_allclose(flat(fit), [[1, fit.x["b"] - width], [1, fit.x["b"] + width]], rtol=1e-7)
    assert [axes.get_xlabel() for axes in jo.plot.intervals(fit)] == ["b"]


def test_shares_that_sum_to_one_have_binomial_intervals():
    counts = np.array([12.0, 5.0, 3.0])
    fit = jo.mle(
        lambda p: counts * jnp.log(p), np.full(3, 1 / 3), bounds=(0.0, 1.0), intervals="profile",
        constraints=jo.Constraint(jnp.sum, 1.0, 1.0),
    )  # fmt: skip
    best = stats.binom.logpmf(counts, 20, counts / 20)
    for side in fit.intervals:
        assert_allclose(2 * (best - stats.binom.logpmf(counts, 20, side)), CHI2, rtol=1e-5)


def test_the_edge_of_the_feasible_set_is_an_end():
    free = jo.curve_fit(line, T, LINE, [0.0, 0.0])
    top = float(free.x[1] + 0.5 * free.stderr[1])

    def ends(y, top):
        rule = jo.Constraint(lambda p: p[1] ** 3, upper=top**3)
        return jo.curve_fit(line, T, y, [0.0, 0.0], constraints=rule, intervals="profile").intervals

    (lower, upper), (_, change) = jax.jvp(lambda y: ends(y, top), (LINE,), (np.ones(30),))
    assert_allclose(upper[1], top, rtol=1e-4)
    assert_allclose(lower[1], free.x[1] - stats.t.ppf(0.975, 28) * free.stderr[1], rtol=1e-6)
    assert_allclose(change, [1, 0], atol=1e-6)
    assert np.isnan(jax.jacfwd(ends, 1)(LINE, top)[1][1])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_open_end_is_infinite(dtype):
    t, y = T.astype(dtype), (2 * T / (12 + T) + 0.12 * NOISE[1]).astype(dtype)
    start = np.array([2, 12], dtype)
    fit = jo.curve_fit(lambda t, top, half: top * t / (half + t), t, y, start, intervals="profile")
    # The limit is a line through the origin, which is not rejected.
    assert y @ y - (y @ t) ** 2 / (t @ t) < 2 * float(fit.cost) * (
        1 + stats.f.ppf(0.95, 1, 28) / 28
    )
    assert fit.success and np.all(fit.intervals[1] == np.inf) and np.all(fit.intervals[0] > 0)
    assert all(np.isfinite(axes.get_xlim()).all() for axes in jo.plot.intervals(fit))


def test_undetermined_parameters_are_open_and_spoil_no_other():
    fit = jo.curve_fit(
        lambda t, a, b, c, idle: a + b * c * t, T, LINE, [1.0, 1.0, 1.0, 1.0], intervals="profile"
    )
    plain = jo.curve_fit(line, T, LINE, [0.0, 0.0], intervals="profile")
    assert_allclose(flat(fit)[:, 0], flat(plain)[:, 0], rtol=1e-6)
    assert np.all(flat(fit)[1, 1:] == np.inf) and flat(fit)[0, 3] == -np.inf


def test_an_end_beyond_which_the_function_is_nan_is_nan():
    def loglik(rate):
        return jnp.where(rate < 1.6, waits(rate, WAITS).sum(), jnp.nan)

    fit = jo.mle(loglik, 1.0, intervals="profile")
    assert_allclose(fit.intervals, [rate_interval(WAITS)[0], np.nan], rtol=1e-6)
    assert "give bounds" in fit.summary()


def test_a_better_optimum_is_reported():
    def loglik(x):
        return -((x**2 - 1) ** 2) + 0.3 * x

    fit = jo.mle(loglik, -1.0, intervals="profile")
    assert fit.success and fit.x < 0 and fit.profile.improved
    assert np.isnan(fit.intervals).all() and "better optimum" in fit.summary()
    again = jo.mle(loglik, fit.profile.best, intervals="profile")
    assert again.fun > fit.fun and not again.profile.improved and np.isfinite(again.intervals).all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exact_data_have_intervals_as_narrow_as_their_rounding(dtype):
    def model(t, a, b, c):
        return a * jnp.exp(-b * t) + c

    t, truth = T.astype(dtype), np.array([2, 0.7, 0], dtype)
    fit = jo.curve_fit(model, t, model(t, *truth), truth + dtype(0.3), intervals="profile")
    assert_allclose(fit.intervals, [truth, truth], atol=2000 * np.finfo(dtype).eps)


def test_a_batch_has_each_fits_intervals_and_levels():
    def ends(data, level):
        return jo.mle(waits, 1.0, (data,), intervals="profile", level=level)

    data, levels = (
        np.stack([WAITS, WAITS**2, WAITS + np.nan, 1e4 * WAITS]),
        [0.68, 0.95, 0.9, 0.999],
    )
    right = [
        rate_interval(*pair) if np.isfinite(pair[0]).all() else [np.nan] * 2
        for pair in zip(data, levels, strict=True)
    ]
    batch = jax.jit(jax.vmap(ends))(data, np.array(levels))
    assert_allclose(np.transpose(batch.intervals), right, rtol=1e-6)
    assert "median low" in batch.summary()
    mesh = jax.make_mesh((2,), ("lanes",), axis_types=(jax.sharding.AxisType.Auto,))
    spec = PartitionSpec("lanes")
    spread = jax.shard_map(jax.vmap(ends), mesh=mesh, in_specs=spec, out_specs=spec)
    assert_allclose(np.transpose(jax.jit(spread)(data, np.array(levels)).intervals), right, 1e-6)


def test_derivatives_of_the_ends_are_exact():
    def ends(scale, top=50.0):
        fit = jo.mle(waits, 1.0, (scale * WAITS,), bounds=(0.0, top), intervals="profile")
        return jnp.stack(fit.intervals)

    right = rate_interval(WAITS)
    assert_allclose(jax.jacrev(ends)(2.0), -right / 4, rtol=1e-6)
    assert_allclose(jax.hessian(ends)(2.0), right / 4, rtol=1e-6)
    assert_allclose(jax.jacfwd(ends, 1)(1.0, 1.5), [0, 1], atol=1e-9)


def test_derivatives_follow_the_estimate_of_the_noise():
    def both(y):
        fit = jo.curve_fit(line, T, y, [0.0, 0.0], intervals="profile")
        return fit.intervals[1], fit.x + stats.t.ppf(0.975, 28) * fit.stderr

    assert_allclose(*jax.jacrev(both)(LINE), atol=1e-7)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"intervals": "bootstrap"}, "intervals must be 'profile'"),
        ({"cov": True}, "cov must be 'sandwich'"),
        ({"intervals": "profile", "level": 95}, "level must be between"),
        ({"intervals": "profile", "prox": jo.prox.L1(0.1)}, "Leave intervals out"),
        (
            {"intervals": "profile", "method": jo.LevenbergMarquardt(matrix_free=True)},
            "matrix-free",
        ),
    ],
)
def test_misuse_names_the_argument(options, match):
    with pytest.raises(ValueError, match=match):
        jo.curve_fit(line, T, LINE, [0.0, 0.0], **options)
