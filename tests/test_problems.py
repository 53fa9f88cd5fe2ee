import jax
import numpy as np
import pytest
import scipy.optimize

import jaxopt_local as jo


@pytest.mark.parametrize("problem", jo.problems.ALL.values(), ids=jo.problems.ALL)
def test_scipy_confirms_the_stated_minimum(problem):
    fun, x, box = jax.jit(problem), problem.minimizer(), problem.bounds()
    assert np.all((box.lower <= x) & (x <= box.upper))
    assert fun(x) == pytest.approx(problem.minimum, abs=1e-8)
    options = {"xatol": 1e-9, "fatol": 1e-14}
    polished = scipy.optimize.minimize(fun, x, method="Nelder-Mead", options=options)
    assert polished.fun == pytest.approx(problem.minimum, abs=1e-10)


@pytest.mark.parametrize("case", jo.problems.collection("mgh"), ids=lambda case: case.name)
def test_scipy_reaches_each_minimum_of_the_collection(case):
    # From the standard start these two lead to a higher minimum.
    start = {"freudenstein-roth": [6, 3], "trigonometric": case.x0 / 100}.get(case.name, case.x0)
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    residuals = jax.jit(case.residuals)
    fit = scipy.optimize.least_squares(residuals, start, "3-point", max_nfev=5000, **tight)
    assert case.fun(fit.x) == pytest.approx(case.minimum, rel=1e-9, abs=1e-18)
    assert jax.eval_shape(case.fun, case.x0.astype(np.float32)).dtype == np.float32


def test_multimodal_starts_are_inside_their_boxes_and_above_their_minima():
    cases = jo.problems.collection("multimodal")
    assert len(cases) == 12 and len(jo.problems.collection("mgh")) == 35
    for case in cases:
        assert np.all((case.bounds.lower < case.x0) & (case.x0 < case.bounds.upper))
        assert case.fun(case.x0) > case.minimum + 0.1
    with pytest.raises(ValueError, match="'mgh' and 'multimodal'"):
        jo.problems.collection("cute")


def test_wrong_dimension_is_refused():
    with pytest.raises(ValueError, match="branin has 2 variables"):
        jo.problems.branin.bounds(3)
    with pytest.raises(ValueError, match="branin"):
        jo.problems.branin(np.zeros(3))
