"""What a newcomer gets wrong fails at once, naming the cause and the cure."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxopt_local as jo

X = np.ones(3)


def bowl(x):
    return jnp.sum(x**2)


MISUSES = {
    "function comes first": lambda: jo.minimize(X, bowl),
    "scalar.*least_squares": lambda: jo.minimize(lambda x: x**2, X),
    "has_aux=True": lambda: jo.minimize(lambda x: (bowl(x), x), X),
    "pair": lambda: jo.minimize(bowl, X, has_aux=True),
    "return statement": lambda: jo.minimize(lambda x: None, X),
    "real scalar": lambda: jo.minimize(lambda x: bowl(x) * 1j, X.astype(complex)),
    "jnp.where": lambda: jo.minimize(lambda x: x if x > 0 else -x, 1.0),
    "jax.numpy.*black_box.*pure_callback": lambda: jo.minimize(lambda x: np.linalg.norm(x), X),
    "Did you mean 'bfgs'": lambda: jo.minimize(bowl, X, method="bgfs"),
    "jo.Optax": lambda: jo.minimize(bowl, X, method=optax.adam(1e-2)),
    "optax.adam": lambda: jo.Optax(optax.adam),
    "step rule": lambda: jo.BFGS(line_search="wolfe"),
    "needs a key": lambda: jo.minimize(bowl, X, method="ras"),
    "jax.random.key": lambda: jo.minimize(bowl, X, method="ras", key=0),
    "no gradient": lambda: jo.minimize(bowl, X, method="nelder-mead", stop=jo.Stop(gtol=1)),
    "crossed": lambda: jo.minimize(bowl, X, bounds=(1, 0)),
    "do not match x0": lambda: jo.minimize(bowl, X, bounds=jo.Bounds(np.zeros(2), 1)),
    "4 entries.*3 variables": lambda: jo.minimize(bowl, X, bounds=[(0, 1)] * 4),
    "gtol must be zero or more": lambda: jo.Stop(gtol=-1),
    "max_evals must be one or more": lambda: jo.Stop(max_evals=0),
    "jo.Stop": lambda: jo.minimize(bowl, X, stop=100),
    "c2 must be between": lambda: jo.Wolfe(c2=2),
    "number of steps": lambda: jo.minimize(bowl, X, history=True),
    "block size": lambda: jo.minimize(bowl, X, schedule="fast"),
    "finite-difference": lambda: jo.minimize(bowl, X, jac="numeric"),
    "jac=True.*pair": lambda: jo.minimize(bowl, X, jac=True),
    "shaped like x0": lambda: jo.minimize(bowl, X, jac=lambda x: x[:2]),
    "hess must return": lambda: jo.minimize(bowl, X, method="newton", hess=lambda x: x),
    "at least 1": lambda: jo.multistart(bowl, 0, bounds=(-X, X), key=jax.random.key(0)),
    "Use method='lbfgs'": lambda: jo.minimize(bowl, np.ones(1_000_000), method="newton"),
    "float16.*float32": lambda: jo.minimize(bowl, X.astype(np.float16)),
    "bfloat16.*float32": lambda: jo.minimize(bowl, jnp.ones(2, jnp.bfloat16)),
    "empty": lambda: jo.minimize(bowl, []),
    "only numbers": lambda: jo.minimize(bowl, {"a": 1.0, "name": "b"}),
    "jo.Stop.max_steps": lambda: jo.maximize(bowl, X, maxiter=3),
    "pass result.x": lambda: jo.minimize(bowl, jax.eval_shape(lambda: jo.minimize(bowl, X))),
    "keys .'a'., not .'b'": lambda: jo.minimize(bowl, {"a": X}, bounds=({"b": 0}, None)),
    "give p0": lambda: jo.curve_fit(lambda t, *p: p[0] * t, X, X),
}


@pytest.mark.parametrize("cure", MISUSES)
def test_misuse_names_the_cure(cure):
    with pytest.raises((TypeError, ValueError), match=cure):
        MISUSES[cure]()


@pytest.mark.parametrize(
    "options",
    [{"hess": np.eye(3)}, {"hess": "revers", "constraints": jo.Constraint(jnp.sum, 1, 1)}],
)
def test_a_wrong_hess_only_warns_where_the_releases_took_it(options):
    with pytest.warns(UserWarning, match="hess should be a function"):
        jax.eval_shape(lambda: jo.minimize(bowl, X, **options))


@pytest.mark.parametrize("args", [np.ones(3), {"shift": 1.0}, 2.0], ids=["array", "dict", "float"])
def test_args_that_are_not_a_tuple_are_one_argument(args):
    seen = []

    def fun(x, only):
        seen.append(jax.tree.structure(only))
        return bowl(x)

    jax.eval_shape(lambda: jo.minimize(fun, X, args))
    assert seen == [jax.tree.structure(args)]
