"""Constrained problems in one form for all solvers, and a judge that is independent of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from . import designs, hock_schittkowski
from .hock_schittkowski import Program

ALL_PUBLISHED = hock_schittkowski.PROGRAMS + designs.PROGRAMS


class Case(NamedTuple):
    """Minimise `both(x)[0]`. Of `both(x)[1:]` the first `equalities` are zero, the rest ≥ 0."""

    name: str
    both: Callable[[Any], Any]
    equalities: int
    m: int
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    best: float

    @property
    def row_upper(self) -> np.ndarray:
        return np.where(np.arange(self.m) < self.equalities, 0, np.inf)


class Units(NamedTuple):
    """A copy of a case in which x, f and the constraints are multiplied by these."""

    x: np.ndarray
    outputs: np.ndarray

    @staticmethod
    def drawn(case: Case, decades: float, seed: int) -> "Units":
        rng = np.random.default_rng(seed)
        sizes = (len(case.x0), case.m + 1)
        return Units(*(10 ** rng.uniform(-decades, decades, size) for size in sizes))


def published(program: Program) -> Case:
    def both(x: Any) -> Any:
        f, equalities, inequalities = program.formulas(*x)
        return jnp.stack([f, *equalities, *inequalities])

    x0 = np.array(program.x0, float)
    _, equalities, inequalities = jax.eval_shape(lambda x: program.formulas(*x), x0)
    sides = (np.broadcast_to(np.array(side, float), x0.shape) for side in program[-2:])
    m = len(equalities) + len(inequalities)
    return Case(program.name, both, len(equalities), m, x0, *sides, program.best)


def generated(seed: int, n: int, m: int) -> Case:
    """A problem whose global minimum is a chosen KKT point, with some degeneracy.

    Its Lagrangian is convex for the chosen multipliers, although f and the feasible set are not.
    """
    rng = np.random.default_rng(seed)
    solution, equalities = rng.normal(size=n), min(m // 3, n // 2)
    slopes, bends = rng.normal(size=(m, n)), rng.normal(size=(m, n)) / n**0.5
    signs, mixing = rng.uniform(-1, 1, m), rng.normal(size=(n, n)) / n**0.5
    active = (np.arange(m) < equalities) | (rng.random(m) < min(0.5, n / 2 / m))
    multipliers = np.where(active & (rng.random(m) < 0.85), rng.uniform(0.2, 2, m), 0)
    slacks = np.where(active, 0, rng.uniform(0.1, 2, m))
    pressed = rng.random(n) < 0.2
    forces = np.where(pressed, rng.uniform(0.2, 2, n), 0)

    def both(x: Any) -> Any:
        step = x - solution
        rows = slopes @ step + signs * (bends @ step) ** 2
        convex = jnp.sum((mixing @ step) ** 2) + jnp.sum(jnp.sqrt(1 + step**2) - 1)
        return jnp.append(1 + convex + multipliers @ rows + forces @ step, rows + slacks)

    lower = solution - np.where(pressed, 0, 10)
    x0 = np.maximum(solution + rng.normal(size=n), lower)
    return Case(f"generated {seed}", both, equalities, m, x0, lower, solution + 10, 1.0)


class Judge:
    """Whether a point of a case is feasible, the published minimum, or at least stationary."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.values, self.slopes = jax.jit(case.both), jax.jit(jax.jacfwd(case.both))

    def __call__(self, x: np.ndarray, tolerance: float = 1e-6) -> str:
        """One of "solved", "other" for another KKT point, and "wrong"."""
        case, x = self.case, np.asarray(x, float)
        values, slopes = np.asarray(self.values(x)), np.asarray(self.slopes(x))
        size = np.maximum(np.abs(x), 1)
        rows, scales = values[1:], np.maximum(np.abs(slopes[1:]) @ np.abs(x), 1)
        gaps = np.abs(rows - np.clip(rows, 0, case.row_upper)) / scales
        outside = np.abs(x - np.clip(x, case.lower, case.upper)) / size
        if not np.all(np.append(gaps, outside) <= tolerance) or not np.isfinite(slopes).all():
            return "wrong"
        if values[0] <= case.best + 10 * tolerance * max(abs(case.best), 1):
            return "solved"
        near, identity = tolerance**0.5 / 10, np.eye(len(x))
        normals = np.vstack(
            [
                slopes[1:][rows <= near * scales],
                -slopes[1 : 1 + case.equalities],
                identity[x - case.lower <= near * size],
                -identity[case.upper - x <= near * size],
                np.zeros((1, len(x))),
            ]
        )
        left = scipy.optimize.nnls((normals * size).T, slopes[0] * size, maxiter=10_000)[1]
        return "other" if left <= near * max(np.linalg.norm(slopes[0] * size), 1) else "wrong"
