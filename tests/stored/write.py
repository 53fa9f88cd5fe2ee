"""Write the pickles of the release that is installed: python tests/stored/write.py FOLDER"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxopt_local as jo

SEARCHES = ("nelder-mead", "ras", "inertial-shaker", "cross-entropy", "cma-es")
STEPPERS = (
    "bfgs", "lbfgs", "cg", "newton", "trust-exact", "psb", "coordinate", "nelder-mead",
)  # fmt: skip
RULES = {
    "exact-search": jo.GradientDescent(jo.ExactSearch("brent")),
    "adaptive-step": jo.SilvaAlmeida(jo.AdaptiveStep()),
}
# Stored from version 2 on.
OPTIONS = {
    **{name: {"method": name} for name in ("newton-cg", "discrete-newton", "one-step-secant")},
    "ras": {"method": "ras", "key": jax.random.key(0)},
    "bounded": {"bounds": (-1.0, 5.0)},
    "tolerance": {"stop": jo.Stop(gtol=1e-9)},
    "backtracking": {"method": jo.BFGS(jo.Backtracking())},
    "fixed-step": {"method": jo.GradientDescent(jo.FixedStep(0.4))},
    "optax": {"method": jo.Optax(optax.sgd(0.3, momentum=0.3))},
}
TIMES, COUNTS = np.arange(5.0), np.array([4.1, 1.9, 1.0, 0.6, 0.2])


def bowl(x):
    return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def stepper(name):
    options = OPTIONS.get(name, {"method": RULES.get(name, name)})
    return jo.stepper(bowl, np.zeros(2), history=4, **options)


def search(method, **options):
    return jo.ask_tell(np.zeros(2), method=method, bounds=(-5, 5), key=jax.random.key(0), **options)


def told(search, rounds):
    for _ in range(rounds):
        search = search.tell(jax.vmap(bowl)(search.ask()))
    return search


def stored():
    starts = np.array([[0.0, 0.0], [3.0, 1.0]])
    objects = {
        "result": jo.minimize(lambda p: bowl(p["x"]), {"x": np.zeros(2)}, history=3),
        "multistart": jo.multistart(bowl, starts),
        "fit": jo.curve_fit(decay, TIMES, COUNTS, [1.0, 1.0], bounds=(0, 9)),
        "constrained": jo.minimize(bowl, np.zeros(2), constraints=jo.Constraint(jnp.sum, upper=1)),
        "root": jo.root(jax.grad(bowl), np.zeros(2)),
        "likelihood": jo.mle(lambda x: -bowl(x), np.zeros(2), fixed=[True, False]),
        "interior point": jo.InteriorPoint(),
        "search stopped": told(search("nelder-mead", stop=jo.Stop(max_evals=9)), 5),
    }
    objects |= {f"search {method}": told(search(method), 5) for method in SEARCHES}
    for name in (*STEPPERS, *RULES, *OPTIONS):
        solver = stepper(name)
        state = solver.init()
        for _ in range(4):
            state = solver.step(state)
        objects[f"paused {name}"] = state
    solver = stepper("bfgs")
    objects["unstarted"] = state = solver.init()
    while not state.done:
        state = solver.step(state)
    return objects | {"finished": state}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    files = {name: pickle.dumps(value) for name, value in stored().items()}
    for name, content in files.items():
        (Path(sys.argv[1]) / f"{name.replace(' ', '-')}.pickle").write_bytes(content)
