"""The programs that users get. Nearly all other tests run with XLA's optimisations off."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from . import plain_process

TOLERANCES = {"float32": 1e-3, "float64": 1e-7}


@pytest.fixture(
    scope="module", params=["float32", pytest.param("float64", marks=pytest.mark.thorough)]
)
def dtype(request):
    return request.param


@pytest.fixture(scope="module")
def run(dtype):
    context, x64 = multiprocessing.get_context("spawn"), dtype == "float64"
    with ProcessPoolExecutor(1, context, plain_process.begin, (x64,)) as process:
        assert process.submit(plain_process.settings).result() == [None, False, "standard"]
        yield lambda *call: process.submit(*call).result()


@pytest.mark.parametrize("name", plain_process.SOLVES)
def test_an_eager_call(name, dtype, run):
    x, success = run(plain_process.eager, name, 2.0)
    assert success and x.dtype == dtype
    assert_allclose(x, np.log(2), atol=TOLERANCES[dtype])


@pytest.mark.parametrize("name", ["minimize", "fixed_point"])
def test_the_gradient_of_a_batch(name, dtype, run):
    t = np.array([1.5, 2, 3])
    x, slopes = run(plain_process.batched_with_gradient, name, t)
    assert_allclose([x, slopes], [np.log(t), 1 / t], atol=TOLERANCES[dtype])
