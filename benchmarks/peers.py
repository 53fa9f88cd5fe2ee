"""The peers' minimisers, each as a function from a start to a solution."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import scipy.optimize
from jax import Array, lax

Objective = Callable[[Array], Array]
Solve = Callable[[Array], Array]

_MAX_STEPS = 2000
# Each of these holds a whole line search. A low limit keeps one stuck lane from delaying a batch.
_MAX_OPTAX_STEPS = 300


def optimistix_bfgs(fun: Objective, tol: float) -> Solve:
    solver = optx.BFGS(rtol=tol, atol=tol)
    return lambda x0: (
        optx.minimise(lambda x, _: fun(x), solver, x0, max_steps=_MAX_STEPS, throw=False).value
    )


def optax_lbfgs(fun: Objective, gtol: float) -> Solve:
    optimizer, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + updates, state

    def unfinished(carry: Any) -> Array:
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < _MAX_OPTAX_STEPS) & (jnp.max(jnp.abs(grad)) > gtol))

    return lambda x0: lax.while_loop(unfinished, step, (x0, optimizer.init(x0)))[0]


def jaxopt_solver(kind: str, fun: Objective, tol: float, max_steps: int = _MAX_STEPS) -> Solve:
    """JAXopt's BFGS or LBFGS. Its tolerance is on the gradient's Euclidean norm."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt  # Here, so that the suite for a GPU can do without it.

    solver = getattr(jaxopt, kind)(lambda x: fun(x), maxiter=max_steps, tol=tol, implicit_diff=True)
    return lambda x0: solver.run(x0).params


def scipy_solver(method: str, fun: Objective, **options: float) -> Callable[[Any], np.ndarray]:
    """SciPy, given a compiled value and gradient."""
    compiled = jax.jit(jax.value_and_grad(fun))

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = compiled(x)
        return float(value), np.asarray(grad)

    return lambda x0: (
        scipy.optimize.minimize(value_and_grad, x0, jac=True, method=method, options=options).x
    )
