"""The promises, for every method in every catalogue. Two compiles each cover all the forms."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._engine.vmap import side_by_side
from jaxopt_local._jax import control
from jaxopt_local._staging import staging

from .entry_points import ENTRIES, LOWER, UPPER, flat

pytestmark = pytest.mark.parametrize(
    ("entry", "method"),
    [
        pytest.param(entry, method, id=f"{name}-{method}")
        for name, entry in ENTRIES.items()
        for method in entry.methods
    ],
)


def test_eager_in_float64(entry, method, capfd, monkeypatch):
    points = []

    def fun(x, t):
        jax.debug.callback(points.append, flat(x))
        return entry.fun(x, t), x

    def solve(t, max_evals):
        points.clear()
        stop = jo.Stop(max_evals=max_evals)
        result = entry.solve(fun, t, method=method, stop=stop, has_aux=True)
        jax.effects_barrier()
        assert result.nfev == len(points) <= max_evals
        assert np.all((np.array(points) >= LOWER) & (np.array(points) <= UPPER))
        if points:
            chex.assert_trees_all_equal(result.aux, result.x)
        return result

    result = solve(2.0, 100_000)
    assert result.success
    assert_allclose(flat(result.x), np.log(2), atol=1e-6)
    if entry.function is not jo.fixed_point:
        assert_allclose(flat(result.fun), flat(entry.fun(result.x, 2.0)), atol=1e-14)
    monkeypatch.setattr(staging._Call, "_planned", None)  # The solver is not traced again.
    assert solve(3.0, 3).status == jo.Status.MAX_EVALS
    assert not solve(np.nan, 100_000).success
    assert len(points) < 5000
    assert capfd.readouterr() == ("", "")


def test_batched_in_float32_as_on_an_accelerator(entry, method, monkeypatch):
    monkeypatch.setattr(control, "by_platform", lambda cpu, accelerator: accelerator())
    # More only repeat the step, and take that much longer to compile.
    monkeypatch.setattr(side_by_side, "_STEPS_A_TRIP", 1)
    t = np.array([2, 3, np.nan], np.float32)

    def solve(t):
        return entry.solve(lambda x, _: entry.fun(x, t), None, np.float32, method)

    with jax.enable_x64(False):
        results = jax.jit(jax.vmap(solve))(t)
        np.testing.assert_array_equal(results.success, [True, True, False])
        assert results.status[2] in (jo.Status.NON_FINITE, jo.Status.NO_BRACKET)
        x = jax.vmap(flat)(results.x)
        assert np.isfinite(x).all()
        assert_allclose(x[:2] - jnp.log(t[:2, None]), 0, atol=2e-3)


def test_float32_beside_x64_lowers_for_accelerators(entry, method):
    def solve(t):
        return entry.solve(lambda x, _: entry.fun(x, t), None, np.float32, method).x

    batch = jax.jit(jax.vmap(solve))
    exported = jax.export.export(batch, platforms=("cuda", "tpu"))(np.ones(2, np.float32))
    assert {aval.dtype for aval in exported.out_avals} == {np.dtype(np.float32)}
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
