"""Batches of solves compile for an H100, to few kernels and no branch. It needs the `gpu` extra."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_local as jo

pytest.importorskip("jax_cuda13_plugin", reason="the gpu extra is not installed")

from benchmarks import gpu_cost

T, KEY = np.linspace(0, 4, 40), jax.random.key(0)
# Each with the most kernels that a trip of four steps may take.
SOLVES = {
    "bfgs": (lambda x: jo.minimize(jo.problems.rosenbrock, x), 80),
    "ras": (lambda x: jo.minimize(jo.problems.rosenbrock, x, method="ras", key=KEY), 45),
    "lm": (lambda x: jo.least_squares(lambda p: p[0] * jnp.exp(-p[1] * T) - 1 / (1 + T), x), 140),
    "hybrid": (lambda x: jo.root(lambda v: v**3 + v[::-1] - 3, x), 160),
}


@pytest.mark.parametrize("method", SOLVES)
def test_a_batch_compiles_for_the_h100(method):
    solve, most = SOLVES[method]
    text = gpu_cost.compiled_text(jax.jit(jax.vmap(lambda x: solve(x).x)), np.ones((1024, 2)))
    blocks = gpu_cost.computations(text)
    bodies = [blocks[name] for name in re.findall(r"body=%([^\s,]+)", text)]
    kernels = [sum(line[2] in gpu_cost.KERNELS for line in body) for body in bodies]
    assert 0 < max(kernels) <= most
    assert "custom-call" not in {line[2] for block in blocks.values() for line in block}
    assert " conditional(" not in text
