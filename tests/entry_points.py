"""One problem in the form of each entry point: every entry of x is log t at the solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_local as jo
from jaxopt_local._entry.equations import FIXED_POINT_METHODS, ROOT_FINDERS
from jaxopt_local._entry.least_squares import FITTERS
from jaxopt_local._entry.mle import LIKELIHOOD_MAXIMISERS
from jaxopt_local._tasks.minimisers import MINIMISERS
from jaxopt_local._tasks.scalar_solve import SCALAR_MINIMISERS, SCALAR_ROOT_FINDERS

LOWER, UPPER = -1.0, 2.0


def flat(x):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])


def objective(x, t):
    """Its minimum is t − t log t for each entry."""
    x = flat(x)
    return jnp.sum(jnp.exp(x) - t * x) + jnp.sum(jnp.diff(x) ** 2)


def residuals(x, t):
    return jax.tree.map(lambda leaf: jnp.exp(leaf) - t + (leaf - flat(x)[0]) / 2, x)


def contraction(x, t):
    return jax.tree.map(lambda leaf, residual: leaf - residual / 4, x, residuals(x, t))


def information(x, t):
    return jnp.diag(jnp.exp(flat(x)) + 3)


class Entry(NamedTuple):
    function: Callable[..., Any]
    fun: Callable[..., Any]
    methods: list[str]

    def solve(self, fun, t, dtype=np.float64, method=None, **options):
        if method == "shubert-piyavskii":
            method = jo.ShubertPiyavskii(lipschitz=8.0)
        if self.function in (jo.root_scalar, jo.minimize_scalar):
            bracket = (dtype(LOWER), dtype(UPPER))
            return self.function(fun, (t,), bracket=bracket, method=method, **options)
        if self.function is jo.mle:
            options["information"] = information
        x0 = {"a": dtype(0.25), "b": np.array([0, 1.5], dtype)}
        options |= {"bounds": (LOWER, UPPER), "key": jax.random.key(0)}
        return self.function(fun, x0, (t,), method=method, **options)


ENTRIES = {
    "minimize": Entry(jo.minimize, objective, list(MINIMISERS.methods)),
    "least_squares": Entry(jo.least_squares, residuals, list(FITTERS.methods)),
    "mle": Entry(
        jo.mle,
        lambda x, t: -objective(x, t),
        [name for name in LIKELIHOOD_MAXIMISERS.methods if name not in MINIMISERS.methods],
    ),
    "root": Entry(jo.root, residuals, list(ROOT_FINDERS.methods)),
    "fixed_point": Entry(jo.fixed_point, contraction, list(FIXED_POINT_METHODS.methods)),
    "root_scalar": Entry(jo.root_scalar, residuals, list(SCALAR_ROOT_FINDERS.methods)),
    "minimize_scalar": Entry(jo.minimize_scalar, objective, list(SCALAR_MINIMISERS.methods)),
}
