"""NIST's certified regressions, at default settings."""

import numpy as np
import pytest

import jaxopt_local as jo
from benchmarks import nist

pytestmark = pytest.mark.skipif(not nist.is_present(), reason=nist.ABSENT)


def fit(data, start):
    return jo.curve_fit(nist.any_model, *nist.padded(data), start, nan_policy="omit")


@pytest.mark.parametrize("name", nist.MODELS)
@pytest.mark.parametrize("start", [0, 1])
def test_certified_digits(name, start):
    data = nist.read(name)
    result = fit(data, data.starts[start])
    assert result.success
    assert nist.digits(result.x, data.parameters) >= 6
    assert nist.reaches_certified_sum(data, 2 * result.cost)
    # Lanczos1's residuals are rounding errors, and its standard errors are in proportion to them.
    assert nist.digits(result.stderr, data.stderr) >= (2 if name == "Lanczos1" else 4)


def test_scattered_starts_mostly_reach_the_certified_sum():
    reached = [
        nist.reaches_certified_sum(data, 2 * fit(data, start).cost)
        for data in map(nist.read, nist.MODELS)
        for start in nist.scattered_starts(data, 10, seed=1)
    ]
    assert np.mean(reached) > 0.87
