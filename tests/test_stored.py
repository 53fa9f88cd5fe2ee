"""What a release pickled still opens, whole, and a paused solve goes on."""

import functools
import pickle
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxopt_local as jo

from .stored import write


def stored(version, name):
    file = Path(write.__file__).parent / f"version-{version}" / f"{name}.pickle"
    return pickle.loads(file.read_bytes())


@pytest.fixture(params=[1, 2], ids="version-{}".format)
def load(request):
    return functools.partial(stored, request.param)


def test_results(load):
    result, several = load("result"), load("multistart")
    assert isinstance(result, jo.Result) and "Success" in repr(result)
    assert_allclose(result.x["x"], [1, 2], atol=1e-7)
    assert result.hess_inv.shape == (2, 2) and result.history.x["x"].shape == (3, 2)
    assert [minimum.fun for minimum in several.minima()] == [pytest.approx(2)]
    assert several.runs.success.all()


def test_a_fit(load):
    fit = load("fit")
    p, cov = scipy.optimize.curve_fit(
        lambda t, a, k: a * np.exp(-k * t), write.TIMES, write.COUNTS, [1, 1]
    )
    assert isinstance(fit, jo.FitResult) and "height" in fit.summary()
    assert_allclose([*fit.x, *fit.stderr], [*p, *np.sqrt(np.diag(cov))], rtol=1e-4)


@pytest.mark.parametrize("method", write.SEARCHES)
def test_a_search_goes_on_as_if_it_had_never_paused(load, method):
    as_stored = jo.CMAES(mirrored=False) if method == "cma-es" else method
    paused, fresh = load(f"search-{method}"), write.search(as_stored)
    assert isinstance(paused, jo.AskTell)
    assert_allclose(write.told(paused, 20).ask(), write.told(fresh, 25).ask(), rtol=1e-6)


def test_a_method_and_a_class_whose_modules_have_moved():
    assert repr(stored(2, "interior-point")) == repr(jo.InteriorPoint())
    assert pickle.loads(b"cjaxopt_local._parts.linalg.krylov\nCGResult\n.") is jo.linalg.CGResult


def test_a_search_keeps_its_budget():
    search = write.told(stored(2, "search-stopped"), 5)
    assert search.result().status == jo.Status.MAX_EVALS and search.result().nfev == 9


def test_results_with_more_attributes():
    constrained, root, fit = (stored(2, name) for name in ("constrained", "root", "likelihood"))
    assert_allclose([constrained.x, root.x, fit.x], [[0, 1], [1, 2], [0, 2]], atol=1e-7)
    assert_allclose(np.abs(constrained.multipliers), np.sinh(1), rtol=1e-6)
    assert_allclose(root.jac, np.eye(2), atol=1e-7)
    assert_allclose(fit.stderr, [0, 1], atol=1e-7)


@pytest.mark.parametrize(
    ("name", "versions"),
    [(name, (1, 2)) for name in (*write.STEPPERS, *write.RULES)]
    + [pytest.param(name, (2,), marks=pytest.mark.thorough) for name in write.OPTIONS],
)
def test_a_paused_solve_goes_on_from_its_iterate(name, versions):
    solver = write.stepper(name)
    for version in versions:
        assert_goes_on(solver, stored(version, f"paused-{name}"), climbs=name == "optax")


def assert_goes_on(solver, state, climbs):
    chex.assert_trees_all_equal_structs(state, solver.init())
    before = state.fun
    assert before == pytest.approx(float(write.bowl(state.x))) and not state.done
    # It was rounded by another JAX.
    assert climbs or solver.step(state).fun <= before * (1 + 1e-14)
    while not state.done:
        state = solver.step(state)
    result = solver.result(state)
    assert result.success and result.history.fun0 == pytest.approx(np.cosh([1, 2]).sum())
    assert_allclose(result.x, [1, 2], atol=1e-6)


def test_a_solve_that_has_not_begun_or_has_ended(load):
    solver, unstarted, finished = write.stepper("bfgs"), load("unstarted"), load("finished")
    assert_allclose(
        solver.step(solver.step(unstarted)).x, solver.step(solver.step(solver.init())).x
    )
    assert finished.done and solver.result(solver.step(finished)).success


def test_what_is_pickled_today_opens_unchanged():
    solver = write.stepper("bfgs")
    state = solver.step(solver.step(solver.init()))
    chex.assert_trees_all_equal(
        *(jax.tree.map(np.nan_to_num, s) for s in (pickle.loads(pickle.dumps(state)), state))
    )
