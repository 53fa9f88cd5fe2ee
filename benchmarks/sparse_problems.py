"""Problems with sparse Jacobians, and their patterns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.spatial


class Problem(NamedTuple):
    fun: Callable[[Any], Any]
    x0: np.ndarray
    pattern: Any


def _tridiagonal(n: int) -> Any:
    return scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))


def _pattern(columns: np.ndarray, n: int) -> Any:
    """From each row's columns."""
    rows = np.repeat(np.arange(len(columns)), columns.shape[1])
    inside = columns.ravel() < n
    places = (rows[inside], columns.ravel()[inside])
    return scipy.sparse.csr_array((np.ones(inside.sum()), places), (len(columns), n))


def bratu(n: int, load: Any = 1.0) -> Problem:
    def fun(u: Any) -> Any:
        return jnp.diff(jnp.pad(u, 1), 2) * (n + 1.0) ** 2 + load * jnp.exp(u)

    return Problem(fun, np.zeros(n), _tridiagonal(n))


def bratu_on_a_square(side: int, drift: float = 0) -> Problem:
    def fun(flat: Any) -> Any:
        u = jnp.pad(flat.reshape(side, side), 1)
        centre, east, west = u[1:-1, 1:-1], u[1:-1, 2:], u[1:-1, :-2]
        laplacian = (u[2:, 1:-1] + u[:-2, 1:-1] + east + west - 4 * centre) * (side + 1.0) ** 2
        return (laplacian + drift * (east - west) * (side + 1) / 2 + 5 * jnp.exp(centre)).ravel()

    line = _tridiagonal(side)
    return Problem(fun, np.zeros(side**2), scipy.sparse.kronsum(line, line, format="csr"))


def bundle_adjustment(points: int, seed: int = 0, cameras: int = 20, views: int = 5) -> Problem:
    """Pinhole cameras, each a rotation vector and a shift. Nothing fixes the frame or the scale."""
    rng = np.random.default_rng(seed)
    poses = np.hstack([0.4 * rng.normal(size=(cameras, 3)), rng.normal(size=(cameras, 3))])
    poses[:, 5] += 10
    truth = np.append(poses, rng.normal(size=3 * points))
    camera = np.concatenate([rng.permutation(cameras)[:views] for _ in range(points)])
    point = np.repeat(np.arange(points), views)

    def pixels(x: Any) -> Any:
        pose = x[: 6 * cameras].reshape(-1, 6)[camera]
        place = x[6 * cameras :].reshape(-1, 3)[point]
        angle = jnp.linalg.norm(pose[:, :3], axis=1, keepdims=True)
        axis = pose[:, :3] / angle
        along = axis * jnp.sum(axis * place, axis=1, keepdims=True)
        turned = along + jnp.cos(angle) * (place - along) + jnp.sin(angle) * jnp.cross(axis, place)
        seen = turned + pose[:, 3:]
        return (500 * seen[:, :2] / seen[:, 2:]).ravel()

    observed = np.asarray(pixels(truth)) + rng.normal(size=2 * len(point))
    columns = np.hstack(
        [6 * camera[:, None] + np.arange(6), 6 * cameras + 3 * point[:, None] + np.arange(3)]
    )
    start = truth + 0.02 * rng.normal(size=truth.size)
    return Problem(
        lambda x: pixels(x) - observed, start, _pattern(np.repeat(columns, 2, 0), truth.size)
    )


def sensor_network(sensors: int, seed: int = 0) -> Problem:
    """Places in a square, from noisy distances to near neighbours. One in twenty more is known."""
    rng = np.random.default_rng(seed)
    places, spacing = rng.random((sensors + sensors // 20, 2)), sensors**-0.5
    near = scipy.spatial.KDTree(places).query(places[:sensors], 11)[1]
    first, second = np.repeat(near[:, 0], 10), near[:, 1:].ravel()

    def distances(x: Any) -> Any:
        every = jnp.concatenate([x.reshape(-1, 2), places[sensors:]])
        return jnp.linalg.norm(every[first] - every[second], axis=1)

    truth = places[:sensors].ravel()
    measured = np.asarray(distances(truth)) * (1 + 0.01 * rng.normal(size=len(first)))
    columns = np.stack([2 * first, 2 * first + 1, 2 * second, 2 * second + 1], axis=1)
    start = truth + 0.05 * spacing * rng.normal(size=truth.size)
    return Problem(lambda x: distances(x) - measured, start, _pattern(columns, truth.size))
