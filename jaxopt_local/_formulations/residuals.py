"""A vector-valued function, as residuals to make small or as equations to solve."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._derivatives.autodiff import images_of_basis
from .._engine.task import Cost, Formulation
from .._inputs.derivatives import Derivative, Source, choose_source
from .._inputs.layout import Layout, as_arrays
from .._jax import control
from .._jax.struct import PyTree, static
from .._linalg.dense.qr import rank_cutoff
from .._linalg.vectors import dot, is_finite, largest, matmul, matvec, norm
from .._protocol.method import Linearisation, Point
from .._protocol.problem import Problem
from .._staging.tracing import Traced, call, trace
from .expansion import Expandable
from .losses import softened
from .objective import flat_matrix, screened, split_aux


class VectorFunction(Expandable, Formulation):
    """A map from the flat vector to flat residuals, with its Jacobian."""

    function: Traced  # Returns the residuals and the auxiliary output.
    jac: Source
    rows: Layout = static()  # Of the residuals as the user returns them.
    eps: float = static()

    def primitives(self) -> frozenset[str]:
        return self.function.primitives | self.jac.primitives

    def patterned(self, problem: Problem) -> list[tuple[Any, Any]]:
        return [] if self.jac.pattern is None else [(self.function, self.jac)]


class Equations(VectorFunction):
    """Residuals to bring to zero. `Point.f` is their norm, and `Point.grad` is None.

    Finite differences are taken only when `Point.linear` is used, and are counted through
    `Step.products`: one for `matvec`, n for each `dense` or `rmatvec`.
    """

    is_map: bool = False

    stationary: ClassVar[bool] = False

    def cost(self, problem: Problem, order: int) -> Cost:
        return Cost(1, self.jac.product_calls(problem) if order else 0)

    def blank(self, problem: Problem, order: int) -> Point:
        value, aux = self.function.zeros()
        return Point(problem.x0, jnp.asarray(jnp.inf, value.dtype), value + jnp.nan, None, aux)

    def evaluate(self, problem: Problem, x: Array, order: int) -> Point:
        if order:
            value, aux, linear = self._with_jacobian(problem, x)
        else:
            (value, aux), linear = self.function(x), None
        size = norm(value)
        finite = is_finite(value) & jnp.isfinite(size)
        return Point(x, jnp.where(finite, size, jnp.inf), value, None, aux, linear)

    def describe(self, problem: Problem, x: Array, order: int) -> Point:
        value, aux = self.function(x)
        # The norm has a kink at the root, and stays zero as the root moves.
        return Point(x, norm(lax.stop_gradient(value)), value, None, aux)

    def condition(self, problem: Problem, x: Array) -> Array:
        return self.function(x)[0]

    def check_cost(self, problem: Problem) -> Cost:
        return Cost(0 if self.jac.by_differences else 1, self.jac.product_calls(problem))

    def products(self, problem: Problem, at: Point) -> Linearisation:
        return self._with_jacobian(problem, at.x, at.value)[2]

    def gradient_norm(self, problem: Problem, point: Point) -> Array:
        return largest(point.value)

    def _with_jacobian(
        self, problem: Problem, x: Array, value: Array | None = None
    ) -> tuple[Array, Any, Linearisation]:
        return self.jac.on_demand(self.function, problem, x, problem.eps**0.5, value)


class RectangularEquations(Equations):
    """More or fewer equations than variables.

    They are differentiated through JᵀF = 0, which is square and holds at every root.
    """

    symmetric = True

    def condition(self, problem: Problem, x: Array) -> Array:
        value, _, linear = self.jac.linearise(self.function, problem, x)
        return linear.rmatvec(value)


class Reported(NamedTuple):
    """The `Point.aux` of `SumOfSquares`: what a result shows, kept to save evaluating again."""

    aux: PyTree
    residuals: Array | None  # Before a robust loss; None if there is none.
    columns: Array | None  # Jᵀ, as autodiff lays it out. Before the loss; None if matrix-free.

    @property
    def jacobian(self) -> Array | None:
        return None if self.columns is None else self.columns.T


class SumOfSquares(VectorFunction):
    """Residuals to make small. `Point.f` is half the sum of the squares of `Point.value`.

    A robust loss is folded into `Point.value` and `Point.linear`, so methods need not know of it.
    """

    loss: str = static(default="linear")
    scale: Array | None = None
    dense: bool = True  # Whether the Jacobian is formed at each point.

    def cost(self, problem: Problem, order: int) -> Cost:
        return Cost(self.jac.calls(problem.n) if order else 1)

    def blank(self, problem: Problem, order: int) -> Point:
        value, aux = self.function.zeros()
        value += jnp.nan
        columns = jnp.full((problem.n, value.size), jnp.nan, value.dtype)
        reported = Reported(
            aux, None if self.scale is None else value, columns if order and self.dense else None
        )
        grad = jnp.zeros_like(problem.x0) if order else None
        return Point(problem.x0, jnp.asarray(jnp.inf, value.dtype), value, grad, reported)

    def evaluate(self, problem: Problem, x: Array, order: int) -> Point:
        return screened(problem, self._point(problem, x, order, self.dense))

    def describe(self, problem: Problem, x: Array, order: int) -> Point:
        return self._point(problem, x, order, self.dense)._replace(linear=None)

    def condition(self, problem: Problem, x: Array) -> Array:
        return self._point(problem, x, 1, dense=False).grad

    def cutoff(self, n: int) -> float:
        """The relative error of a column of the Jacobian, which decides its numerical rank."""
        if self.jac.by_differences:
            return 4 * self.eps ** (2 / 3) if self.eps > 1e-10 else self.eps**0.55
        return rank_cutoff(self.eps, n)

    def products(self, problem: Problem, at: Point) -> Linearisation:
        """JᵀJ, always applied as two products, which keeps the digits that its entries lose."""
        linear = self._point(problem, at.x, 1, dense=False).linear

        def product(v: Array) -> Array:
            return linear.rmatvec(linear.matvec(v))

        return Linearisation(product, product, lambda: images_of_basis(product, at.x))

    def _point(self, problem: Problem, x: Array, order: int, dense: bool) -> Point:
        linear = grad = columns = raw = None
        if order and dense:
            value, aux, jacobian = self.jac.jacobian(self.function, problem, x)
            # Otherwise XLA would recompute it for the gradient, the best point and the iterate.
            columns = control.once(jacobian.T)
            linear = Linearisation(
                lambda v: matmul(v, columns), lambda w: matvec(columns, w), lambda: columns.T
            )
        elif order:
            value, aux, linear = self.jac.linearise(self.function, problem, x)
        else:
            value, aux = self.function(x)
        if self.scale is not None:
            raw, robust = value, partial(softened, self.loss, scale=self.scale)
            value, slopes = jax.jvp(robust, (raw,), (jnp.ones_like(raw),))
            linear = linear and _weighted(linear, slopes)
        if linear is not None:
            grad = linear.rmatvec(value)
        return Point(x, dot(value, value) / 2, value, grad, Reported(aux, raw, columns), linear)


def _weighted(linear: Linearisation, weights: Array) -> Linearisation:
    return Linearisation(
        lambda v: weights * linear.matvec(v),
        lambda w: linear.rmatvec(weights * w),
        lambda: weights[:, None] * linear.dense(),
    )


def trace_residuals(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    x0: Array,
    *,
    jac: Derivative = None,
    has_aux: bool = False,
    fixed_point: bool = False,
    name: str = "fun",
) -> tuple[Traced, Source, Layout, float]:
    """The fields of a `VectorFunction`, as in `Equations(*trace_residuals(...))`.

    The residuals are `fun(x, *args)`, less x for a `fixed_point`; `jac` is that of `fun` itself.
    A function with another `name` is not the one solved for, and may have no rows.
    """
    seen: list[Layout] = []
    is_solved = name == "fun"

    def flat_fun(x: Array) -> tuple[Array, PyTree]:
        value, aux = split_aux(call(name, fun, layout.unflatten(x), args), has_aux)
        if not is_solved and any(leaf.dtype == bool for leaf in jax.tree.leaves(value)):
            raise TypeError(
                f"{name} returns True or False, which has no slope to follow. For g(x) <= b write "
                "jo.Constraint(g, upper=b)."
            )
        if not (fixed_point and jax.tree.structure(value) == layout.structure):
            value = _stacked(value, list | tuple if fixed_point else list)
        rows = Layout.of(value, f"The value of {name}", may_be_empty=not is_solved)
        seen.append(_like_x0(rows, layout) if fixed_point else rows)
        flat = seen[-1].flatten(value).astype(layout.dtype)
        return (flat - x if fixed_point else flat), aux

    function = trace(flat_fun, x0)
    rows = seen[-1]

    def trace_jac(jac: Callable[..., Any]) -> Traced:
        def flat_jac(x: Array) -> Array:
            matrix = _real_matrix(call("jac", jac, layout.unflatten(x), args), rows, layout)
            return matrix - jnp.eye(x.size, dtype=x.dtype) if fixed_point else matrix

        return trace(flat_jac, x0)

    source = choose_source("jac", jac, lambda x: function(x)[0], x0, function.primitives, trace_jac)
    return function, source, rows, max(layout.eps, rows.eps)


def _stacked(value: PyTree, kinds: Any) -> PyTree:
    """A list of scalars as one array, as SciPy would read it."""
    value = as_arrays(value, "The value of fun")
    if isinstance(value, kinds) and value and all(getattr(v, "shape", 0) == () for v in value):
        layout = Layout.of(value, "The value of fun")
        dtype = np.result_type(*layout.dtypes)
        return jnp.stack([jnp.asarray(entry).astype(dtype) for entry in value])
    return value


def _like_x0(rows: Layout, layout: Layout) -> Layout:
    """The rows of a map, without those of fixed variables."""
    if (rows.structure, rows.shapes, rows.sizes) != (layout.structure, layout.shapes, layout.sizes):
        raise ValueError(
            "For a fixed point, fun must return a value shaped like x0, and complex only where x0 "
            f"is. It returns {rows.structure.unflatten(rows.shapes)}, but x0 is "
            f"{layout.structure.unflatten(layout.shapes)}."
        )
    return rows._replace(picks=layout.picks)


def _real_matrix(blocks: PyTree, rows: Layout, columns: Layout) -> Array:
    """A supplied Jacobian on real pairs. For complex variables it is the complex derivative."""
    if not (rows.is_complex or columns.is_complex):
        return flat_matrix("jac", jax.tree.map(jnp.real, blocks), rows, columns)
    (plain_rows, row_places), (plain_columns, column_places) = _in_parts(rows), _in_parts(columns)
    a, b = (
        flat_matrix("jac", jax.tree.map(part, blocks), plain_rows, plain_columns)
        for part in (jnp.real, jnp.imag)
    )
    # a + ib acts on the real parts, followed by the imaginary ones, as this matrix does.
    return jnp.block([[a, -b], [b, a]])[row_places][:, column_places]


def _in_parts(layout: Layout) -> tuple[Layout, np.ndarray]:
    """The layout made real, and each flat entry's place among all real, then imaginary, parts."""
    plain = layout.whole._replace(dtypes=tuple(jnp.finfo(dtype).dtype for dtype in layout.dtypes))
    reals = np.split(np.arange(plain.size), np.cumsum(plain.sizes)[:-1])
    pairs = zip(reals, layout.sizes, strict=True)
    places = np.concatenate([np.append(own, own + plain.size)[:size] for own, size in pairs])
    return plain, places[layout.free_places]
