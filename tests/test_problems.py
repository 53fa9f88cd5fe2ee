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


def test_wrong_dimension_is_refused():
    with pytest.raises(ValueError, match="branin has 2 variables"):
        jo.problems.branin.bounds(3)
    with pytest.raises(ValueError, match="branin"):
        jo.problems.branin(np.zeros(3))
