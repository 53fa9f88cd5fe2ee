"""Write the pickles of the release that is installed: python tests/stored/write.py FOLDER"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_local as jo

SEARCHES = ("nelder-mead", "ras", "inertial-shaker", "cross-entropy", "cma-es")
STEPPERS = (
    "bfgs", "lbfgs", "cg", "newton", "trust-exact", "psb", "coordinate", "nelder-mead",
)  # fmt: skip
RULES = {
    "exact-search": jo.GradientDescent(jo.ExactSearch("brent")),
    "adaptive-step": jo.SilvaAlmeida(jo.AdaptiveStep()),
}
TIMES, COUNTS = np.arange(5.0), np.array([4.1, 1.9, 1.0, 0.6, 0.2])


def bowl(x):
    return jnp.sum(jnp.cosh(x - jnp.array([1.0, 2.0])))


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def stepper(name):
    return jo.stepper(bowl, np.zeros(2), method=RULES.get(name, name), history=4)


def search(method):
    return jo.ask_tell(np.zeros(2), method=method, bounds=(-5, 5), key=jax.random.key(0))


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
    }
    objects |= {f"search {method}": told(search(method), 5) for method in SEARCHES}
    for name in (*STEPPERS, *RULES):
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
