"""Generated solves whose derivatives are known, with scales over many decades.

Each is posed in balanced variables z, and solved in x = units·z. Its parameter θ is zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.special import softmax

import jaxopt_local as jo

Rng = np.random.Generator


class Family(NamedTuple):
    """`draw(rng, decades)` gives the data and dz/dθ; `solve(θ, *data)` gives z and the result."""

    name: str
    draw: Callable[[Rng, float], tuple[tuple[Any, ...], np.ndarray]]
    solve: Callable[..., tuple[jax.Array, jo.Result]]
    count: int = 100


def _scales(rng: Rng, decades: float, size: Any = None) -> Any:
    return 10 ** rng.uniform(-decades, decades, size)


def _matrix(rng: Rng, m: int, n: int, decades: float) -> np.ndarray:
    """Its singular values span up to so many decades."""
    left, right = (np.linalg.qr(rng.normal(size=(k, n)))[0] for k in (m, n))
    return left * np.logspace(0, -rng.uniform(0, decades), n) @ right.T


def _dense(rng: Rng, decades: float, m: int = 8) -> tuple[tuple[Any, ...], np.ndarray]:
    matrix, push = _matrix(rng, m, 8, decades), rng.normal(size=m)
    data = matrix, rng.normal(size=8), push, _scales(rng, decades, 8), _scales(rng, decades, m)
    return data, np.linalg.lstsq(matrix, push)[0]


def _minimum(theta: Any, matrix: Any, z: Any, push: Any, units: Any, rows: Any) -> Any:
    def fun(x: Any) -> Any:
        return rows[0] * jnp.sum(jnp.sqrt(1 + (matrix @ (x / units - z) - theta * push) ** 2))

    result = jo.minimize(fun, units * (z + 0.3))
    return result.x / units, result


def _fit(theta: Any, matrix: Any, z: Any, push: Any, units: Any, rows: Any) -> Any:
    def residuals(x: Any) -> Any:
        return rows[0] * jnp.sinh(matrix @ (x / units - z) - theta * push)

    result = jo.least_squares(residuals, units * (z + 0.3))
    return result.x / units, result


def _root(theta: Any, matrix: Any, z: Any, push: Any, units: Any, rows: Any) -> Any:
    def residuals(x: Any) -> Any:
        return rows * jnp.sinh(matrix @ (x / units - z) - theta * push)

    result = jo.root(residuals, units * (z + 0.3))
    return result.x / units, result


def _network(name: str, chords: int, patterned: bool, n: int = 1200) -> Family:
    """Weighted differences along a chain with some chords, and an anchor."""
    tails, heads = np.arange(n - 1), np.arange(1, n)
    far = np.random.default_rng(0).permutation(n)[: 2 * chords].reshape(2, -1)
    tails, heads = np.r_[tails, tails[:-1], far[0]], np.r_[heads, heads[1:], far[1]]
    identity = scipy.sparse.identity(n, format="csr")
    incidence = scipy.sparse.vstack([identity[heads] - identity[tails], identity[0]])

    def draw(rng: Rng, decades: float) -> tuple[tuple[Any, ...], np.ndarray]:
        m = incidence.shape[0]
        weights, push = _scales(rng, rng.uniform(0, min(decades, 3)), m), rng.normal(size=m)
        weighted = scipy.sparse.diags(weights) @ incidence
        inverse, slope = (
            scipy.sparse.linalg.factorized((weighted.T @ weighted).tocsc()),
            np.zeros(n),
        )
        for _ in range(8):
            slope += inverse(weighted.T @ (weights * (push - incidence @ slope)))
        return (rng.normal(size=n), push, weights), slope

    def solve(theta: Any, z: Any, push: Any, weights: Any) -> Any:
        def residuals(x: Any) -> Any:
            gaps = jnp.append((x - z)[heads] - (x - z)[tails], (x - z)[0])
            return weights * (gaps - theta * push)

        result = jo.least_squares(residuals, z, jac_sparsity=incidence if patterned else None)
        return result.x, result

    return Family(name, draw, solve, 10)


def _ring(rng: Rng, decades: float, n: int = 300) -> tuple[tuple[Any, ...], np.ndarray]:
    push, leak = rng.normal(size=n), 10 ** rng.uniform(-2, 0)
    matrix = (
        (1 + leak) * np.eye(n) - np.roll(np.eye(n), 1, 0) * 0.7 - np.roll(np.eye(n), -7, 0) * 0.3
    )
    units, rows = (_scales(rng, rng.uniform(0, decades), n) for _ in range(2))
    return (rng.normal(size=n), push, leak, units, rows), np.linalg.solve(matrix, push)


def _large_root(theta: Any, z: Any, push: Any, leak: Any, units: Any, rows: Any) -> Any:
    def residuals(x: Any) -> Any:
        v = x / units - z
        return rows * ((1 + leak) * v - 0.7 * jnp.roll(v, 1) - 0.3 * jnp.roll(v, -7) - theta * push)

    result = jo.root(residuals, units * z, method="newton-krylov")
    return result.x / units, result


def _low_rank(rng: Rng, decades: float) -> tuple[tuple[Any, ...], np.ndarray]:
    def truncated(matrix: np.ndarray) -> np.ndarray:
        left, values, right = np.linalg.svd(matrix)
        return left[:, :2] * values[:2] @ right[:2]

    left, right = (np.linalg.qr(rng.normal(size=(k, 5)))[0] for k in (6, 5))
    target, push = left * [3, 2, 1, 0.5, 0.1] @ right.T, rng.normal(size=(6, 5))
    slope = (truncated(target + 1e-5 * push) - truncated(target - 1e-5 * push)) / 2e-5
    size = _scales(rng, decades + 1)
    start = rng.normal(size=(11, 2)) * (size**0.5 if rng.random() < 0.5 else 1)
    return (target, push, size, start), slope.ravel()


def _factors(theta: Any, target: Any, push: Any, size: Any, start: Any) -> Any:
    def fun(x: Any) -> Any:
        return jnp.sum((x[:6] @ x[6:].T - size * (target + theta * push)) ** 2)

    result = jo.minimize(fun, start)
    return (result.x[:6] @ result.x[6:].T).ravel() / size, result


def _shares(rng: Rng, decades: float) -> tuple[tuple[Any, ...], np.ndarray]:
    values, push = rng.normal(size=(2, 4))
    values[rng.integers(4)] -= rng.uniform(0, 15 * decades)
    shares = softmax(values)
    return (values, push), shares * (push - shares @ push)


def _entropic(theta: Any, values: Any, push: Any) -> Any:
    def fun(x: Any) -> Any:
        return (values + theta * push) @ x + jnp.sum(jax.scipy.special.entr(x))

    start, rule = jnp.full_like(values, 0.25), jo.Constraint(jnp.sum, 1, 1)
    result = jo.maximize(fun, start, bounds=(0, None), constraints=rule)
    return result.x, result


def _program(rng: Rng, decades: float) -> tuple[tuple[Any, ...], np.ndarray]:
    (matrix, z, push, units, rows), _ = _dense(rng, decades)
    normals = rng.normal(size=(3, 8))
    kkt = np.block([[matrix.T @ matrix, normals.T], [normals, np.zeros((3, 3))]])
    slope = np.linalg.solve(kkt, np.r_[matrix.T @ push, push[:3]])[:8]
    return (matrix, z, push, units, rows, normals), slope


def _constrained(theta: Any, *data: Any) -> Any:
    matrix, z, push, units, rows, normals = data

    def fun(x: Any) -> Any:
        return rows[3] * jnp.sum((matrix @ (x / units - z) - theta * push) ** 2)

    def gaps(x: Any) -> Any:
        return rows[:3] * (normals @ (x / units - z) - theta * push[:3])

    result = jo.minimize(fun, units * (z + 0.3), constraints=jo.Constraint(gaps, 0, 0))
    return result.x / units, result


def _sparse_model(rng: Rng, decades: float) -> tuple[tuple[Any, ...], np.ndarray]:
    """The data are made from the solution and its subgradient."""
    matrix, used = _matrix(rng, 12, 8, decades / 2), rng.permutation(8) < 4
    signs, push = rng.choice([-1, 1], 8), rng.normal(size=12)
    z, subgradient = used * signs * rng.uniform(0.5, 2, 8), signs * np.where(used, 1, 0.5)
    targets = matrix @ z + np.linalg.pinv(matrix.T) @ (0.1 * subgradient)
    slope = np.zeros(8)
    slope[used] = np.linalg.lstsq(matrix[:, used], push)[0]
    return (matrix, targets, push, _scales(rng, decades, 8)), slope


def _lasso(theta: Any, matrix: Any, targets: Any, push: Any, units: Any) -> Any:
    def fun(x: Any) -> Any:
        return jnp.sum((matrix @ (x / units) - targets - theta * push) ** 2) / 2

    result = jo.minimize(fun, 0 * units, prox=jo.prox.L1(0.1 / units))
    return result.x / units, result


FAMILIES = (
    Family("Minimum", _dense, _minimum),
    Family("Fit", lambda rng, decades: _dense(rng, decades, 12), _fit),
    Family("Root", _dense, _root),
    _network("Banded fit", 0, True),
    _network("Sparse fit", 600, True),
    Family("Matrix-free root", _ring, _large_root, 30),
    Family("Singular minimum", _low_rank, _factors),
    Family("Entropic program", _shares, _entropic),
    Family("Quadratic program", _program, _constrained),
    Family("Lasso", _sparse_model, _lasso),
)
