"""One compile for all closures of one code, and never a stale program."""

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
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxopt_local as jo
from jaxopt_local._engine import loop

T = np.linspace(0, 4, 9)
CENTRE = 1.0


@contextlib.contextmanager
def compiles():
    """The names of the programs compiled meanwhile, but for the empty one that plans a call."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration") and "plan" not in fun_name:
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
