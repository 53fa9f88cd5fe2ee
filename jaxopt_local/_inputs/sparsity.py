"""`jac_sparsity=` as users write it, and the test that it leaves nothing out."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._derivatives import detection, differences
from .._derivatives.autodiff import supported_modes
from .._jax.memory import is_too_large
from .._linalg.sparse.pattern import Pattern
from .._linalg.sparse.sparse import Sparse, compressed
from .._linalg.vectors import irregular
from .._protocol.problem import Problem
from .._staging.readings import mark, present_value
from .._staging.tracing import Traced
from .derivatives import Source, increments
from .layout import Layout


@dataclasses.dataclass(frozen=True)
class Sparsity:
    """Rows and columns in a form that can key a compiled program. With none it is "auto"."""

    indices: bytes | None = dataclasses.field(default=None, repr=False)
    shape: tuple[int, ...] | None = None

    def pattern(self, function: Traced, x0: Array, m: int, layout: Layout) -> Pattern:
        if self.indices is None:
            pattern = _detected(_Sample.of(function, x0), m)
        else:
            pattern = _pattern(self, m, layout._replace(held=None))
        if is_too_large(pattern.colour_count, m, x0.dtype):
            raise ValueError(
                f"jac_sparsity has rows so full that the Jacobian takes {pattern.colour_count:,} "
                "products, which would not fit in memory. Leave it out."
            )
        return pattern

    def of_hessian(self, layout: Layout) -> Pattern | None:
        if self.indices is None:
            return None
        whole = _pattern(self, layout.whole.size, layout._replace(held=None), "hess_sparsity")
        rows = _places(layout)[whole.rows]
        return Pattern(rows[rows >= 0], whole.columns[rows >= 0], (layout.size, layout.size))


@dataclasses.dataclass(frozen=True)
class _Sample:
    """A function with known constants. Its `key` is the program, their integers and their zeros."""

    key: tuple[Any, ...]
    function: Traced = dataclasses.field(compare=False)
    x0: np.ndarray = dataclasses.field(compare=False)

    @staticmethod
    def of(function: Traced, x0: Array) -> "_Sample":
        def known(constant: Any) -> np.ndarray:
            if not isinstance(value := present_value(constant), jax.core.Tracer):
                return np.asarray(value, constant.dtype)
            if not jnp.issubdtype(constant.dtype, jnp.inexact):
                raise TypeError(
                    'jac_sparsity="auto" cannot see integer or Boolean arrays that are traced. '
                    "Close over them, or give the pattern."
                )
            return np.random.default_rng(0).uniform(0.5, 1, constant.shape).astype(constant.dtype)

        constants: list[Any] = list(map(known, function.constants))
        key = function.program, *map(mark, constants)
        return _Sample(key, Traced(constants, function.program), np.ones(x0.shape, x0.dtype))


@functools.lru_cache(maxsize=4)
def _detected(sample: _Sample, m: int) -> Pattern:
    def function(x: Array) -> Array:
        return sample.function(x)[0]

    modes = supported_modes(function, sample.x0, sample.function.primitives)
    if not any(modes):
        raise ValueError('jac_sparsity="auto" cannot look into a black box. Give the pattern.')
    try:
        import asdex
    except ImportError:
        with jax.core.eval_context():
            rows, columns = detection.entries(function, sample.x0, modes)
    else:
        found = asdex.jacobian_sparsity(function, sample.x0)
        rows, columns = np.asarray(found.rows), np.asarray(found.cols)
    return Pattern(rows, columns, (m, sample.x0.size))


@functools.lru_cache(maxsize=4)
def _pattern(given: Sparsity, m: int, layout: Layout, name: str = "jac_sparsity") -> Pattern:
    assert given.indices is not None
    rows, columns = np.frombuffer(given.indices, np.int32).reshape(2, -1)
    shape = m, layout.whole.size
    inside = np.all((rows >= 0) & (rows < m) & (columns >= 0) & (columns < shape[1]))
    if given.shape not in (None, shape) or not inside:
        found = given.shape or f"entries up to {int(rows.max()), int(columns.max())}"
        raise ValueError(
            f"{name} must have shape {shape}, with a column for each variable, not {found}."
        )
    columns = _places(layout)[columns]
    return Pattern(rows[columns >= 0], columns[columns >= 0], (m, layout.size))


def _places(layout: Layout) -> np.ndarray:
    """Of each variable among the free ones; −1 if it is fixed."""
    places = np.full(layout.whole.size, -1)
    places[layout.free_places] = np.arange(layout.size)
    return places


def read_sparsity(given: Any, name: str = "jac_sparsity") -> Sparsity | None:
    if given is None or isinstance(given, Sparsity):
        return given
    if isinstance(given, str) and given == "auto":
        return Sparsity()
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        raise TypeError(
            f"{name} shapes the compiled program, so it cannot be traced. Build it with NumPy "
            "or SciPy, and close over it."
        )
    shape = getattr(given, "shape", None)
    if hasattr(given, "tocoo"):
        entries = given.tocoo()
        indices = np.stack([entries.row, entries.col])
    elif hasattr(given, "nse"):
        stored = np.asarray(given.indices)
        indices = stored[np.all(stored < shape, axis=1)].T  # Padding lies outside the matrix.
    elif isinstance(given, tuple) and len(given) == 2 and np.shape(given[0]) == np.shape(given[1]):
        indices = np.array(given).reshape(2, -1)
    elif np.ndim(given) == 2:
        indices, shape = np.array(np.nonzero(np.asarray(given))), np.shape(given)
    else:
        indices = np.zeros(0)
    if indices.dtype.kind not in "iu" or len(indices) != 2:
        raise TypeError(
            f"{name} must be a SciPy sparse matrix, a BCOO, a Boolean matrix, integer arrays "
            f"(rows, columns) or 'auto', not {given!r}."
        )
    return Sparsity(indices.astype(np.int32).tobytes(), shape and tuple(map(int, shape)))


def leaves_entries_out(function: Any, source: Source, problem: Problem, x: Array) -> Array:
    """Whether a product with the Jacobian at x differs from that with its pattern's entries."""
    pattern, eps = source.pattern, problem.eps
    assert pattern is not None
    steps = increments(problem, x, eps ** (1 / 3))
    probe = steps * (1 + irregular(x))
    if source.by_differences:
        matrix = differences.sparse_jacobian(
            lambda x: function(x)[0], x, steps, problem.box, pattern
        )
        ends = problem.project(jnp.stack([x + probe, x - probe]))
        ahead, behind = lax.map(lambda x: function(x)[0], ends)
        probe, image, floor = ends[0] - ends[1], ahead - behind, 64 * eps * jnp.abs(ahead)
    else:
        product = source.linearise(function, problem, x)[2].matvec
        matrix = Sparse.of(pattern, compressed(pattern, product, x))
        image, floor = product(probe), jnp.zeros((), x.dtype)
    terms = matrix.mapped(jnp.abs).matvec(jnp.abs(probe))
    share = eps**0.25 if source.by_differences else eps**0.5
    return jnp.any(jnp.abs(image - matrix.matvec(probe)) > share * terms + floor)
