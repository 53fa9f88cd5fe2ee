"""Budgets and tolerances."""

import copy
import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._jax.struct import Struct, require

_STEP_TOLERANCES = ("xtol", "xrtol", "ftol", "frtol")
_TOLERANCES = ("gtol", *_STEP_TOLERANCES)
_BUDGETS = ("max_steps", "max_evals")
# Counters are int32, and need room for the step that passes a budget.
_LARGEST_COUNT = 2**31 - 2**24


class Stop(Struct):
    """When to end a solve.

    Tolerances given here replace the default test, and the first one met ends the solve. A budget
    given here replaces the default budget. All may be traced or batched.

    Attributes:
        max_steps: The most steps.
        max_evals: The most calls of the function.
        gtol: On the largest entry of the projected gradient; for equations, of the residual.
        xtol: On the largest change in x over a step.
        xrtol: The same, relative to the largest entry of x.
        ftol: On the improvement in f over a step.
        frtol: The same, relative to f.
        check: False compiles the method's loop alone, and ends where that halts, as `UNCHECKED`.
    """

    max_steps: ArrayLike | None = None
    max_evals: ArrayLike | None = None
    gtol: ArrayLike | None = None
    xtol: ArrayLike | None = None
    xrtol: ArrayLike | None = None
    ftol: ArrayLike | None = None
    frtol: ArrayLike | None = None
    check: bool = True
    # SciPy's meanings: the tolerances on x and on f must both be met; `max_evals` counts points.
    _needs_both: bool = dataclasses.field(default=False, repr=False, kw_only=True)
    _counts_points: bool = dataclasses.field(default=False, repr=False, kw_only=True)
    # Where this is False the check is compiled but passes any halt, so one program serves both.
    _check_if: Array | None = dataclasses.field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.check, bool | np.bool_):
            raise TypeError(f"Stop: check must be True or False, not {self.check!r}.")
        for name in (*_TOLERANCES, "max_steps"):
            require(self, name, lambda value: value >= 0, "zero or more")
        require(self, "max_evals", lambda value: value >= 1, "one or more")
        for name in _BUDGETS:
            if isinstance(value := getattr(self, name), int | float | np.number):
                object.__setattr__(self, name, int(min(value, _LARGEST_COUNT)))


def has_tolerances(stop: Stop) -> bool:
    return any(getattr(stop, name) is not None for name in _TOLERANCES)


def has_step_tolerances(stop: Stop) -> bool:
    return any(getattr(stop, name) is not None for name in _STEP_TOLERANCES)


def in_working_types(stop: Stop, dtype: Any, default_max_steps: int) -> Stop:
    """`stop` with int32 budgets, tolerances of `dtype`, and the default budget if it has none."""
    limits = {name: getattr(stop, name) for name in _BUDGETS + _TOLERANCES}
    given = {name: value for name, value in limits.items() if value is not None}
    if not any(name in given for name in _BUDGETS):
        given["max_steps"] = default_max_steps
    types = dict.fromkeys(_BUDGETS, jnp.int32) | dict.fromkeys(_TOLERANCES, dtype)
    return stop.replace(**{name: jnp.asarray(given[name]).astype(types[name]) for name in given})


def with_budgets(stop: Stop, **budgets: ArrayLike | None) -> Stop:
    """`stop` for one part of a solve. Unlike a user's budget, its share may be zero or less."""
    part = copy.copy(stop)
    vars(part).update(budgets)
    return part


def counting_calls(stop: Stop, calls: int) -> Stop:
    """`stop` with its budget in calls of the function, if each point takes `calls` of them."""
    if not stop._counts_points or stop.max_evals is None:
        return stop
    return stop.replace(max_evals=calls * jnp.minimum(stop.max_evals, _LARGEST_COUNT // calls))
