"""Seeded properties: every spelling of an input means the same, and transformations are exact."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import jaxopt_local as jo
from jaxopt_local._inputs.bounds import flat_ends, read_bounds
from jaxopt_local._inputs.constraints import read_constraints
from jaxopt_local._inputs.layout import Layout
from jaxopt_local._inputs.sparsity import read_sparsity

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)
seeds = st.integers(0, 2**32 - 1)


@st.composite
def intervals(draw):
    """Lower and upper ends for a few entries; an open end is infinite."""
    end = st.floats(-1e6, 1e6)
    pair = st.tuples(end, end).map(sorted) | end.map(lambda value: [value, value])
    pair |= st.tuples(end, st.just(np.inf)) | st.tuples(st.just(-np.inf), end)
    return np.array(draw(st.lists(pair, min_size=1, max_size=4))).T


def with_none(side):
    return [float(end) if np.isfinite(end) else None for end in side]


def flat(ends, like):
    box = flat_ends(ends, Layout.of(like, "x0"), "bounds")
    return np.array([box.lower, box.upper])


@seeded
@given(intervals())
def test_every_spelling_of_bounds_gives_the_same_box(ends):
    lower, upper = ends
    x0, names = jnp.zeros(lower.size), "abcd"[: lower.size]
    spellings = [
        jo.Bounds(lower, upper),
        jo.Bounds(with_none(lower), tuple(with_none(upper))),
        scipy.optimize.Bounds(lower, upper),
    ]
    if lower.size != 2:  # A table of two by two has rules of its own.
        spellings += [(lower, upper), list(zip(*map(with_none, ends), strict=True)), ends.T]
    for bounds in spellings:
        assert_array_equal(flat(read_bounds(bounds, x0), x0), ends)

    named = dict.fromkeys(names, jnp.zeros(()))
    sides = [{k: v for k, v in zip(names, side, strict=True) if np.isfinite(v)} for side in ends]
    assert_array_equal(flat(read_bounds(jo.Bounds(*sides), named), named), ends)


@seeded
@given(intervals(), st.data())
def test_one_crossed_pair_is_refused_wherever_it_stands(ends, data):
    ends[:, data.draw(st.integers(0, ends.shape[1] - 1))] = 1, 0
    with pytest.raises(ValueError, match="crossed"):
        read_bounds(jo.Bounds(*ends), jnp.zeros(ends.shape[1]))
    with pytest.raises(ValueError, match="crossed"):
        jo.Constraint(lambda x: x, *ends)


@seeded
@given(intervals(), seeds)
def test_every_spelling_of_a_constraint_has_the_same_rows_and_ends(ends, seed):
    rng, m = np.random.default_rng(seed), ends.shape[1]
    matrix, x = (
        rng.normal(size=(m, 3)) * (rng.random((m, 3)) < 0.7),
        jnp.asarray(rng.normal(size=3)),
    )
    for constraint in [
        jo.Constraint(lambda x: matrix @ x, *ends),
        jo.Constraint(lambda x: matrix @ x, *(tuple(with_none(side)) for side in ends)),
        scipy.optimize.NonlinearConstraint(lambda x: matrix @ x, *ends),
        scipy.optimize.LinearConstraint(matrix, *ends),
        scipy.optimize.LinearConstraint(scipy.sparse.csr_array(matrix), *ends),
    ]:
        (read,) = read_constraints(constraint)
        rows = read.fun(x, *(read.args or ()))
        assert_allclose(rows, matrix @ np.asarray(x), atol=1e-14)
        assert_array_equal(flat(read.ends, rows), ends)


@seeded
@given(arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=7)).filter(np.any))
def test_every_spelling_of_a_pattern_has_the_same_entries(mask):
    (m, n), (rows, columns) = mask.shape, np.nonzero(mask)
    padded = np.vstack([np.argwhere(mask), mask.shape])
    for spelling in [
        mask,
        mask.astype(int).tolist(),
        scipy.sparse.csc_array(mask),
        BCOO((jnp.ones(len(padded)), jnp.asarray(padded)), shape=mask.shape),
        (np.tile(rows[::-1], 2), np.tile(columns[::-1], 2)),
    ]:
        x0 = jnp.zeros(n)
        pattern = read_sparsity(spelling).pattern(None, x0, m, Layout.of(x0, "x0"))
        entries = sorted(zip(pattern.rows, pattern.columns, strict=True))
        assert entries == sorted(zip(rows, columns, strict=True))
        # Columns of one colour are differentiated together, so they may share no row.
        assert len({(row, pattern.colours[column]) for row, column in entries}) == len(entries)


def misfit(x, matrix, target):
    """Strictly monotone in x, since the matrix is positive definite."""
    return matrix @ x + x**3 - target


def potential(x, matrix, target):
    return x @ matrix @ x / 2 + jnp.sum(x**4) / 4 - target @ x


BALL = jo.Constraint(lambda x, *_: x @ x, upper=1)
SOLVES = {
    "bounded": lambda *args: jo.minimize(potential, jnp.zeros(3), args, bounds=(-0.5, None)),
    "constrained": lambda *args: jo.minimize(potential, jnp.zeros(3), args, constraints=BALL),
    "lasso": lambda *args: jo.minimize(potential, jnp.zeros(3), args, prox=jo.prox.L1(0.5)),
    "fit": lambda *args: jo.least_squares(lambda x: jnp.append(misfit(x, *args), x), jnp.zeros(3)),
    "root": lambda *args: jo.root(misfit, jnp.zeros(3), args),
}


def problems(seed, count):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(count, 3, 3))
    return factors @ factors.mT + np.eye(3) / 2, 2 * rng.normal(size=(count, 3))


@pytest.mark.thorough
@pytest.mark.parametrize("name", SOLVES)
def test_a_batch_equals_its_single_solves_and_a_derivative_its_difference_quotient(name):
    def solve(matrix, target):
        result = SOLVES[name](matrix, target)
        return result.x, result.success

    single, batched = jax.jit(solve), jax.jit(jax.vmap(solve))
    slope = jax.jit(lambda at, along: jax.jvp(solve, at, along, has_aux=True)[1])

    @seeded
    @given(seeds)
    def check(seed):
        batch, step = problems(seed, 2), 1e-6
        at, along = zip(*batch, strict=True)
        singles = jax.tree.map(lambda *lanes: np.stack(lanes), single(*at), single(*along))
        assert singles[1].all()
        chex.assert_trees_all_close(batched(*batch), singles, atol=1e-9)

        above, below = (
            single(*(a + side * b for a, b in zip(at, along, strict=True)))[0]
            for side in (step, -step)
        )
        assert_allclose(slope(at, along), (above - below) / (2 * step), atol=1e-4, rtol=1e-4)

    check()
