"""Running a family of everyday fits, and judging the outcomes in float64 by NumPy alone."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxopt_local as jo

from . import everyday_traps
from .everyday_fits import Case, Family


class Runs(NamedTuple):
    x: Any
    success: Any
    evaluations: Any
    status: Any = None


class Tally(NamedTuple):
    """A flag for each run. One that ends at a higher strict minimum has none."""

    solved: np.ndarray
    false_success: np.ndarray
    denied: np.ndarray  # Solved, but reported as a failure.


def solve(entry: str, function: Callable[..., Array], case: Case, **options: Any) -> Runs:
    """One fit through that entry point."""
    x0, _, columns, y = case
    if entry == "curve_fit":
        result = jo.curve_fit(lambda t, p: function(p, t, y), columns, y, (x0,), **options)
        result = result.replace(x=result.x[0])
    elif entry == "mle":
        result = jo.mle(lambda p: -function(p, columns, y), x0, **options)
    else:
        result = jo.minimize(function, x0, (columns, y), **options)
    return Runs(result.x, result.success, result.nfev, result.status)


def ours(families: tuple[Family, ...], **options: Any) -> Callable[[Family, Case], Runs]:
    """What solves a stack of cases. The families of one entry point share a compiled program."""

    def kin(entry: str) -> list[Family]:
        return [family for family in families if family.entry == entry]

    @functools.partial(jax.jit, static_argnums=0)
    def batch(entry: str, index: Array, stack: Case) -> Runs:
        function = functools.partial(lax.switch, index, [f.function for f in kin(entry)])
        return jax.vmap(lambda case: solve(entry, function, case, **options))(stack)

    def run(family: Family, stack: Case) -> Runs:
        return jax.device_get(batch(family.entry, kin(family.entry).index(family), stack))

    return run


@functools.cache
def derivatives(family: Family) -> Callable[..., tuple[float, np.ndarray, np.ndarray]]:
    """The objective with its gradient and Hessian, in float64."""

    @jax.jit
    def compiled(*inputs: Array) -> Any:
        inputs = tuple(jnp.asarray(array, np.float64) for array in inputs)
        return *jax.value_and_grad(family.objective)(*inputs), jax.hessian(family.objective)(
            *inputs
        )

    return lambda *inputs: jax.device_get(compiled(*inputs))


def _newton_step(grad: np.ndarray, hessian: np.ndarray) -> np.ndarray | None:
    """None unless the Hessian is positive definite."""
    if not (np.isfinite(hessian).all() and np.all(np.diag(hessian) > 0)):
        return None
    units = np.diag(hessian) ** -0.5
    balanced = hessian * units[:, None] * units[None, :]
    if np.linalg.eigvalsh(balanced)[0] < 1e-13:
        return None
    return -units * np.linalg.solve(balanced, units * grad)


def _minimum_near(family: Family, x: np.ndarray, *data: np.ndarray) -> tuple[float, bool]:
    """The least value that Newton's method reaches from x, and whether it settles there."""
    x, least, step = np.float64(x), np.inf, None
    for _ in range(12):
        value, grad, hessian = derivatives(family)(x, *data)
        least, step = np.fmin(least, value), _newton_step(grad, hessian)
        if step is None:
            return least, False
        x = x + step
    return least, bool(np.all(np.abs(step) <= 1e-5 * np.abs(x) + 1e-9 * np.abs(x).max()))


def judge(family: Family, stack: Case, runs: Runs) -> Tally:
    """Solved: within about a quarter of a standard error of the optimum beside the truth."""
    rows = []
    for x, success, (_, truth, *data) in zip(*runs[:2], zip(*stack, strict=True), strict=True):
        y, best = np.float64(data[1]), _minimum_near(family, truth, *data)[0]
        is_squares = family.name.startswith("Linear") or family.entry == "curve_fit"
        slack = 1e-3 * best + 1e-8 * y.size * y.var() if is_squares else 0.03
        value = derivatives(family)(np.float64(x), *data)[0]
        solved = bool(value <= best + slack)
        false = False
        if success and not solved:
            nearby, is_strict = _minimum_near(family, x, *data)
            false = not (is_strict and value <= nearby + (1e-3 * nearby if is_squares else slack))
        rows.append((solved, false, solved and not success))
    return Tally(*np.array(rows).T)


def judge_trap(kind: str, family: Family, stack: Case, runs: Runs) -> Tally:
    """Solved: within ten times the noise of the noisy ones, of the least value."""
    values, best = (
        np.array(
            [
                derivatives(family)(x, *data)[0]
                for x, *data in zip(np.float64(points), *stack[2:], strict=True)
            ]
        )
        for points in (runs.x, stack.truth)
    )
    solved = (values <= best + 10 * everyday_traps.NOISE) & (kind != everyday_traps.NO_MINIMUM)
    return Tally(solved, runs.success & ~solved, solved & ~runs.success)
