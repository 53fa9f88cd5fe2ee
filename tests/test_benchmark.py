"""Methods on lists of problems, and a user's direction with our line searches."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local.problems import Case

PLANAR = [case for case in jo.problems.collection("mgh") if case.x0.size == 2]


class Shrink(jo.Method):
    """On a bowl at zero, its k-th evaluation has `share` to the power 2k − 2 of the first."""

    share: float = 0.5

    def init(self, problem):
        return jo.Step((), problem.x0)

    def step(self, problem, state, current, point):
        return jo.Step(state, self.share * point.x)


def bowl(x):
    return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(x))


def test_counts_and_profiles_are_those_of_a_known_iteration():
    cases = [Case("a", bowl, [1, 2], 0), Case("b", bowl, {"x": 3}, 0), Case("c", bowl, [5, 1], -9)]
    found = jo.compare(cases, methods={"half": Shrink(), "tenth": Shrink(0.09)})
    counts = found.evaluations()
    assert_allclose([counts["half"], counts["tenth"]], [[11, 11, np.inf], [4, 4, np.inf]])
    assert found.evaluations(0.3)["half"].tolist() == [2, 2, 4]
    assert str(found).splitlines()[1].split()[:7] == ["half", "2", "of", "3", "11", "1", "0"]
    performance, data = jo.plot.profiles(found)
    places, shares = performance.lines[0].get_data()
    assert_allclose([places[1:3], shares[1:3]], [[2.75, 2.75], [2 / 3, 2 / 3]])
    assert_allclose(data.lines[1].get_xydata()[1:3], [[4 / 3, 1 / 3], [2, 2 / 3]])


def test_problems_of_one_size_share_a_program_and_keep_their_own_answers():
    traces = []

    def solve(*given, **options):
        traces.append(options["method"])
        return jo.minimize(*given, **options)

    found = jo.compare(PLANAR, methods=["bfgs"], solve=solve)
    assert traces == ["bfgs"]
    for case in PLANAR:
        least = 48.9842536792 if case.name == "freudenstein-roth" else case.minimum
        assert found.results["bfgs"][case.name].fun == pytest.approx(least, abs=1e-8)


def test_fits_get_the_residuals():
    found = jo.compare(PLANAR, methods=["lm"], solve=jo.least_squares)
    counts = dict(zip((case.name for case in PLANAR), found.evaluations()["lm"], strict=True))
    assert counts["freudenstein-roth"] == np.inf
    assert counts["jennrich-sampson"] <= int(found.results["lm"]["jennrich-sampson"].nfev)


def test_options_reach_the_solve_and_the_gap_is_that_of_the_projected_start():
    case = Case("far", lambda x: jnp.sum(jnp.exp(x) - x), [30.0, 30.0], 2.0, (-5, 5))
    short = jo.compare([case], methods=["bfgs"], stop=jo.Stop(max_steps=2))
    assert short.evaluations()["bfgs"] == np.inf
    rule = jo.Constraint(lambda x: x[0], lower=1.0)
    held = jo.compare([(bowl, [3.0, 3.0])], methods=["sqp"], constraints=rule, jac=jax.grad(bowl))
    assert_allclose(held.results["sqp"]["problem 0"].x, [1, 0], atol=1e-8)
    fits = jo.compare([(lambda x: x - 2, [0.0])], methods=["lm"], solve=jo.least_squares)
    assert_allclose(fits.results["lm"]["problem 0"].x, 2)


def test_collections_can_be_pickled():
    cases = PLANAR + jo.problems.collection("multimodal")[:2]
    for case, copy in zip(cases, pickle.loads(pickle.dumps(cases)), strict=True):
        assert copy.fun(copy.x0) == case.fun(case.x0)


def test_a_users_list_may_mix_boxes_black_boxes_and_unknown_minima():
    cases = [
        (lambda x, shift: bowl(x - shift), [0, 0]),
        (jo.black_box(lambda x, shift: np.sum((x + shift) ** 2)), [0, 0]),
        Case("held", lambda x, shift: bowl(x - shift), [0, 0], bounds=[(0, 1), (None, 5)]),
        Case("lost", lambda x, shift: bowl(x) + jnp.nan, [0, 0]),
    ]
    found = jo.compare(cases, args=(2.0,), methods=["bfgs", "ras"])
    for name, results in found.results.items():
        ends = [results[own].x for own in ("problem 0", "problem 1", "held")]
        assert_allclose(ends, [[2, 2], [-2, -2], [1, 2]], atol=1e-4)
        assert np.isfinite(found.evaluations()[name]).tolist() == [True, True, True, False]
    # The black box has not made its neighbour take differences.
    assert 2 * found.results["bfgs"]["problem 0"].nfev < found.results["bfgs"]["problem 1"].nfev


@pytest.mark.parametrize(
    ("given", "match"),
    [
        ((bowl,), "a function and its start"),
        ((PLANAR, [0, 0]), "a list of problems alone"),
        (([jo.problems.branin],), r"\.case\(\)"),
        (([],), "at least one problem"),
        ((PLANAR * 2,), "no name twice"),
    ],
)
def test_misuse_names_the_cure(given, match):
    with pytest.raises((TypeError, ValueError), match=match):
        jo.compare(*given)


class PlainNewton(jo.Descent):
    order = 2
    rescaled = False

    def direction(self, problem, memory, turn):
        free = turn.free[:, None] & turn.free[None, :]
        hessian = jnp.where(free, turn.point.linear.dense(), jnp.eye(problem.n))
        return jo.Direction(memory, -jnp.linalg.solve(hessian, turn.g), natural=True)


@pytest.mark.parametrize("rule", [jo.Wolfe(), jo.Backtracking(), jo.ExactSearch()])
def test_a_users_direction_gets_the_line_search_the_bounds_and_the_derivative(rule):
    def solve(shift):
        # The whole Newton step overshoots further each time.
        return jo.minimize(
            lambda x: jnp.sum(jnp.sqrt(1 + (x - shift) ** 2)), [9.0, -4.0],
            method=PlainNewton(line_search=rule), bounds=[(None, None), (None, 0)],
        ).x  # fmt: skip

    assert_allclose(jax.jvp(solve, (2.0,), (1.0,)), [[2, 0], [1, 0]], atol=1e-7)
