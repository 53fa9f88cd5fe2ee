"""One compile for all closures of one code, and never a stale program."""

import collections
import contextlib
import dataclasses
import decimal
import functools
import gc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._engine import loop

T = np.linspace(0, 4, 9)
CENTRE = 1.0


@contextlib.contextmanager
def compiles():
    """The names of the programs compiled meanwhile."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def root(fun, *args):
    return jo.root_scalar(fun, args, bracket=(-50.0, 50.0)).x


@pytest.mark.parametrize(
    "solve",
    [
        lambda c: jo.minimize(lambda x: jo.problems.rosenbrock(x - c + 1), np.zeros(2)).x,
        lambda c: jo.curve_fit(lambda t, a: a * t + 2 * c, T, c * (T + 2), 1.0).x,
        lambda c: jo.mle(lambda m: -jnp.sum((T - 2 + c - m) ** 2), 0.0).x,
        lambda c: jo.fixed_point(lambda x: (x + np.full(2, c)) / 2, np.zeros(2), method="picard").x,
        lambda c: root(lambda x: x - c * jnp.ones(3)),
        lambda c: root(lambda x: jax.nn.relu(x) + x - 2 * c),
        lambda c: root(functools.partial(lambda shift, x: x - shift, c)),
        lambda c: jo.multistart(lambda x: x - c, T, solve=jo.root_scalar).x,
    ],
    ids="minimize curve_fit mle fixed_point elementwise rule partial multistart".split(),  # noqa: SIM905
)
def test_a_new_closure_of_the_same_code_does_not_compile(solve):
    with compiles() as first:
        solve(1.0)
    gc.collect()
    with compiles() as later:
        answers = [solve(c) for c in (2.5, 7.0)]
    assert first and not later
    for answer, c in zip(answers, (2.5, 7.0), strict=True):
        assert_allclose(answer, c, rtol=1e-6)


def test_closures_that_differ_only_in_a_loop_a_branch_a_callback_or_a_rule():
    def looped(c):
        return lambda x: lax.fori_loop(0, 2, lambda _, y: y - c, x)

    def branched(c):
        return lambda x: x - 4 if c > 1 else x + 4

    def called(c):
        return jo.black_box(lambda x: x - c)

    assert_allclose([root(looped(c)) for c in (1.0, 2.0)], [2, 4])
    assert_allclose([root(branched(c)) for c in (1.0, 2.0)], [-4, 4])
    assert_allclose([root(called(c)) for c in (1.0, 2.0)], [1, 2])

    def sensitivity(c):
        same = jax.custom_jvp(lambda a: a)
        same.defjvp(lambda primals, tangents: (primals[0], c * tangents[0]))
        return jax.grad(lambda a: root(lambda x, a: x - same(a), a))(1.0)

    assert_allclose([sensitivity(c) for c in (1.0, 2.0)], [1, 2])


def from_global(x):
    return x - CENTRE


@dataclasses.dataclass
class Model:
    centre: float = 1.0

    @property
    def shift(self):
        return self.centre

    def __call__(self, x):
        return x - self.shift

    def residual(self, x):
        return self(x)


class Slotted:
    __slots__ = ("centre",)


def test_an_eager_call_sees_what_its_function_reads_now(monkeypatch):
    model, slotted, space = Model(), Slotted(), types.SimpleNamespace()
    table, array = {"centres": [0.0]}, np.zeros(3)
    calls = [
        (lambda x: x - value,),
        (lambda x: from_global(x),),
        (model,),
        (model.residual,),
        (lambda x, given: x - given.centre, slotted),
        (lambda x: x - space.centre,),
        (lambda x: x - table["centres"][0],),
        (lambda x: x - array[1],),
        (lambda x: x - float(fraction),),
    ]
    for value in (1.0, 2.0, 3.0):
        fraction = decimal.Decimal(value)
        monkeypatch.setitem(globals(), "CENTRE", value)
        model.centre = slotted.centre = space.centre = table["centres"][0] = array[1] = value
        with compiles() as names:
            assert_allclose([root(*call) for call in calls], value)
    assert not names


def changes():
    """Functions with a root at 1, each with what moves it to 2."""
    table, long, queue = np.ones((3000, 2)), [1.0] * 200, collections.deque([1.0])
    frame, places, values = pd.DataFrame({"a": [1.0]}), np.zeros(1, int), jnp.array([1.0, 2.0])
    number, index, space = np.array(1.0), np.array(0), types.SimpleNamespace(ab=1.0)
    matrix, looped, given = np.ones((1, 5000)), np.ones(1), np.ones(3)

    def marked(x):
        return x - marked.centre

    def in_a_loop(x):
        return lax.fori_loop(0, 1, lambda _, y: y - jnp.sum(looped), x)

    marked.centre = 1.0
    return [
        ((lambda x: x - np.mean(table[:, 1]),), lambda: table[:, 1].fill(2)),
        ((lambda x: x - jnp.max(matrix),), lambda: matrix.put(4321, 2)),
        ((lambda x: x - long[77],), lambda: long.__setitem__(77, 2.0)),
        ((lambda x: x - queue[-1],), lambda: queue.append(2.0)),
        ((lambda x: x - frame["a"].mean(),), lambda: frame.__setitem__("a", 2.0)),
        ((lambda x: x - values[places][0],), lambda: places.fill(1)),
        ((lambda x: x - number,), lambda: number.fill(2)),
        ((lambda x: x - 1 - jnp.multiply(x * 0 + 1, index),), lambda: index.fill(1)),
        ((lambda x: x - getattr(space, "".join("ab")),), lambda: setattr(space, "ab", 2.0)),
        ((marked,), lambda: setattr(marked, "centre", 2.0)),
        ((in_a_loop,), lambda: looped.fill(2)),
        ((lambda x, data: x - jnp.mean(data), given), lambda: given.fill(2)),
    ]


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("batched", [False, True])
def test_a_change_in_place_is_seen(x64, batched):
    def solve(fun, *args):
        def one(upper):
            return jo.root_scalar(fun, args, bracket=(-50.0, upper)).x

        return jax.vmap(one)(np.full(1, 50.0))[0] if batched else one(50.0)

    with jax.enable_x64(x64), jax.numpy_dtype_promotion("standard"):
        found = [(solve(*call), change(), solve(*call))[::2] for call, change in changes()]
    assert_allclose(found, np.broadcast_to([1, 2], np.shape(found)), rtol=1e-6)


def test_a_flax_layer_that_is_trained_in_place(jax_defaults):
    nnx = pytest.importorskip("flax.nnx", reason="Flax lags this JAX", exc_type=ImportError)
    layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0))

    def fun(x):
        return layer(x[None])[0] - 6

    for weight in (1.0, 2.0):
        nnx.update(layer, jax.tree.map(lambda a: jnp.full_like(a, weight), nnx.state(layer)))  # noqa: B023
        assert_allclose(root(fun), 6 / weight - 1, rtol=1e-6)


def test_every_function_of_a_solve_is_read_anew_and_the_solver_is_not_traced(monkeypatch):
    now, start = types.SimpleNamespace(c=1.0), np.zeros(1)
    limit = jo.Constraint(lambda x: x - now.c, lower=0)
    floor = jo.prox.Projection(lambda x: jnp.maximum(x, now.c))

    def square(x):
        return x @ x

    def gap(x):
        return x - now.c

    def model(t, a):
        return t * a / now.c

    def own_solve(fun, x0, args):
        return jo.root(lambda x: fun(x) - now.c, x0)

    solves = [
        lambda: jo.minimize(square, start, constraints=limit),
        lambda: jo.minimize(square, start, prox=floor),
        lambda: jo.curve_fit(model, T, T, start),
        lambda: jo.multistart(gap, start[None], solve=jo.root),
        lambda: jo.multistart(jnp.positive, start[None], solve=own_solve),
    ]
    assert_allclose([solve().x for solve in solves], 1, rtol=1e-6)
    now.c = 2.0
    assert_allclose([solve().x for solve in solves], 2, rtol=1e-6)
    now.c = 3.0
    monkeypatch.setattr(loop, "run", None)
    del solves[1]  # The numbers of a term's own function stay in its program.
    with compiles() as names:
        assert_allclose([solve().x for solve in solves], 3, rtol=1e-6)
    assert not names


def test_one_array_that_becomes_two():
    now = types.SimpleNamespace(value=(same := jnp.ones(1)), slope=same)
    functions = {"fun": lambda x: x - now.value, "jac": lambda x: now.slope[:, None]}
    assert jo.root(x0=np.zeros(1), **functions).x == 1
    now.value = 2 * same
    result = jo.root(x0=np.zeros(1), **functions)
    assert result.x == 2 and result.jac == 1


def test_a_function_may_read_a_ref_but_not_write_to_it():
    centre = jax.new_ref(jnp.ones(2))

    def fun(x):
        return jnp.sum((x - centre[...]) ** 2)

    def writes(x):
        centre[...] = x
        return x @ x

    assert_allclose(jo.minimize(fun, np.zeros(2)).x, 1)
    centre[0] = 3.0
    assert_allclose(jo.minimize(fun, np.zeros(2)).x, [3, 1])
    solve = jax.jit(lambda: jo.minimize(fun, np.zeros(2)).x)
    assert_allclose(solve(), [3, 1])
    centre[1] = 4.0
    assert_allclose(solve(), [3, 4])
    with pytest.raises(TypeError, match=r"must not write to a jax\.Ref"):
        jo.minimize(writes, np.zeros(2))


def test_fresh_black_boxes_are_released():
    def solve():
        data = np.ones(3)
        root(jo.black_box(lambda x: x - data.mean()))
        return weakref.ref(data)

    references = [solve() for _ in range(3)]
    for _ in range(3):
        gc.collect()
    assert [reference() is None for reference in references] == [True] * 3


def test_a_function_that_is_wrapped_again_and_again_stops_compiling():
    def fun(x):
        return x - 1

    for _ in range(3):
        with compiles() as names:
            assert root(jo.black_box(fun)) == 1
        gc.collect()
    assert not names


def test_a_black_box_that_is_called_by_hand_compiles_once():
    box, x = jo.black_box(np.sum), jnp.ones(2)
    box(x)
    with compiles() as names:
        box(x)
    assert not names


def test_a_function_that_logs_its_calls_compiles_once():
    log = []

    def fun(x):
        jax.debug.callback(lambda x: log.append(x), x)
        return x - 1

    root(fun)
    jax.effects_barrier()
    with compiles() as names:
        x = root(fun)
    assert x == 1 and log and not names


def test_a_callback_that_is_made_anew_in_each_trace_compiles_once():
    def fun(x):
        centre, like = 2.0, jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(lambda x: np.asarray(x) - centre, like, x)

    root(fun)
    with compiles() as names:
        x = root(fun)
    assert x == 2 and not names


def test_a_change_of_precision_is_a_new_program():
    def fun(x):
        return x - T[1]

    assert root(fun).dtype == np.float64
    with jax.enable_x64(False):
        assert root(fun).dtype == np.float32


def test_functions_and_their_data_are_released():
    def solve():
        data, holder = jnp.ones(3), Model()
        root(lambda x, _: x - jnp.mean(data), holder.residual)
        return weakref.ref(data), weakref.ref(holder)

    references = solve()
    for _ in range(3):
        gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_the_loop_is_traced_once_under_vmap_and_grad(monkeypatch):
    precisions, run = [], loop.run

    def counted(task):
        precisions.append(jax.config.jax_default_matmul_precision)
        return run(task)

    monkeypatch.setattr(loop, "run", counted)
    solve = jax.vmap(lambda c: jo.minimize(lambda x: jnp.sum(jnp.cosh(x - c)), np.zeros(7)).x)
    program = jax.make_jaxpr(jax.grad(lambda c: jnp.sum(solve(c))))(np.ones((3, 7)))
    assert precisions == ["highest"]
    assert "precision=None" not in str(program)
