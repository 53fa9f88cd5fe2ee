"""The standard errors of functions of a fit's parameters, by the delta method."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._formulations.residuals import trace_residuals
from .._inputs.layout import Layout
from .._inputs.static_leaves import filled
from .._jax.struct import PyTree
from .._linalg.dense.covariance import Covariance
from .._protocol.problem import Problem
from .summary import weights


def propagated(fit: Any, function: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
    """`function(fit.x)` and its standard errors."""
    if fit.status.ndim:
        return jax.vmap(lambda one: propagated(one, function))(fit)
    structures: list[Any] = []

    def leaves_at(moved: PyTree) -> tuple[Any, ...]:
        value = function(filled(moved, fit.x))
        structures.append(jax.tree.structure(value))
        return tuple(jax.tree.leaves(value))

    own = weights(fit)
    layout = Layout.of(own, "x")._replace(picks=fit._picks, held=tuple(jax.tree.leaves(own)))
    x = layout.flatten(own)
    traced, source, rows, eps = trace_residuals(leaves_at, (), layout, x, name="function")
    values, _, gradients = source.jacobian(traced, Problem(x, None, None, eps), x)
    cov = _from_matrix(fit.cov) if fit._covariance is None else fit._covariance
    if fit._noise_is_estimated:
        cov = cov._replace(null_units=jnp.where(fit.dof > 0, cov.null_units, 0))
    known = ~jnp.any(jnp.isnan(layout.flatten(fit.stderr)))
    errors = jnp.where(known, cov.errors_along(gradients), jnp.nan)
    value, error = (structures[-1].unflatten(rows.unflatten(flat)) for flat in (values, errors))
    return value, error


def _from_matrix(matrix: Array) -> Covariance:
    """A fit that an earlier release stored does not say which combinations are determined."""
    lost = jnp.isinf(jnp.diag(matrix))
    units, finite = (~lost).astype(matrix.dtype), jnp.where(jnp.isinf(matrix), 0, matrix)
    return Covariance(jnp.diag(units), finite, units, lost, jnp.sum(~lost), 0 * finite, units)
