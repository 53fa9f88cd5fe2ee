"""Calls written for SciPy. Where a spelling has a meaning of its own here, that one holds."""

import difflib
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from .._engine.stop import Stop
from .._inputs.black_box import value_and_derivative
from .._inputs.bounds import Bounds, Convention, read_bounds
from .._inputs.warning import warn
from .._jax import control
from .._methods.derivative_free.nelder_mead import NelderMead
from .._methods.descent.lbfgs import LBFGS
from .._tasks.constrained import is_for_constraints
from .._tasks.minimisers import MINIMISERS

Call = dict[str, Any]
# Each of SciPy's tolerances and budgets, with the field of `Stop` that it sets.
Limits = dict[str, str]

# SciPy's `xtol` and `ftol` are relative for most of its methods.
_LIMITS = {
    "maxiter": "max_steps",
    **dict.fromkeys(("maxfev", "maxfun", "max_nfev"), "max_evals"),
    **dict.fromkeys(("gtol", "tol="), "gtol"),
    "xatol": "xtol",
    "fatol": "ftol",
    **dict.fromkeys(("xtol", "xrtol"), "xrtol"),
    "ftol": "frtol",
}
# They tune SciPy's own code, and have no bearing on the answer.
_INTERNAL = frozenset(
    """
    accuracy band barrier_tol check_finite diag diff_step direc eps epsfcn eta factor
    finite_diff_rel_step hessp iprint jac_options line_search maxCGit maxls norm rescale rhobeg
    scale stepmx tr_options tr_solver workers x_scale
    """.split()  # noqa: SIM905
)
# SciPy's default for its searches.
_SEARCH_TOLERANCE = 1e-4
# SciPy's options that are options of one of our methods, with our names for them.
_METHOD_OPTIONS = {"maxcor": (LBFGS, "memory"), "adaptive": (NelderMead, "adaptive")}
_IN_STOP = {name: name for name in ("max_steps", "max_evals", "gtol", "xtol", "ftol")}
_IN_STOP |= {"maxiter": "max_steps", "max_iter": "max_steps", "maxfev": "max_evals"}


class Dialect(NamedTuple):
    """How SciPy's function of the same name is called.

    Attributes:
        adapt: Given our keywords and its options, it rewrites those that are special to it, and
            returns the meaning of its limits.
        positional: The names of its parameters in order, as far as ours agree with them.
        keywords: Its further keywords.
        bounds: How it reads bounds on two variables.
        start: The argument that may be a pytree, if any.
    """

    adapt: Callable[[Call, Call], Limits]
    positional: str = ""
    keywords: str = ""
    bounds: Convention = None
    start: str | None = "x0"

    def run(self, solve: Callable[[Call], Any], given: Call, own: list[str]) -> Any:
        """`solve` for the `given` arguments, once they are in terms of its `own` parameters."""
        # The keyword `tol` is marked, since an option of that name has no effect.
        names = {"f": own[0], "func": own[0], "fprime": "jac", "tol": "tol="}
        # Where both spellings are given, one that is None gives way.
        ranked = sorted(given.items(), key=lambda item: item[1] is not None)
        options = {names.get(name, name): value for name, value in ranked}
        call = {name: options.pop(name) for name in own if name in options}
        full_output, more = options.pop("full_output", False), options.pop("options", None) or {}
        if not isinstance(more, Mapping):
            raise TypeError(f"options must be a dict, such as {{'maxiter': 100}}, not {more!r}.")
        # As in SciPy, an option outranks `tol`, which therefore comes first.
        options |= more
        shows = [options.pop(name, False) for name in ("disp", "verbose")]
        if isinstance(call.get("bounds"), Iterator):
            rows = list(call["bounds"])
            are_sides = self.bounds == "sides" and len(rows) == 2
            call["bounds"] = tuple(map(list, rows)) if are_sides else rows
        _take_derivatives(call, options, own[0])
        _take_limits(call, options, self.adapt(call, options))
        result = solve(call)
        if any(shows) and control.is_tracing():
            jax.debug.callback(print, result)
        elif any(shows):
            print(result)
        if not full_output:
            return result
        # MINPACK's codes: 1 to 4 are successes.
        details, code = {"nfev": result.nfev, "fvec": result.fun}, jnp.where(result.success, 1, 5)
        return result.x, result.cov, details, result.message, code


def suggestion(name: str, known: Collection[str]) -> str:
    if name in _IN_STOP and "stop" in known:
        return f" Did you mean stop=jo.Stop({_IN_STOP[name]}=...)?"
    nearest = difflib.get_close_matches(name, sorted(known), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def _take_limits(call: Call, options: Call, limits: Limits) -> None:
    for name, value in options.items():
        if name not in limits:
            if name not in _INTERNAL:
                warn(f"The option {name!r} has no effect here.{suggestion(name, limits)}")
            continue
        # MINPACK takes a budget of zero for its default.
        if value is None or (limits[name] == "max_evals" and isinstance(value, int) and not value):
            continue
        _set_in_stop(call, name, limits[name], value)
        if name == "max_nfev":
            _set_in_stop(call, name, "_counts_points", True)


def _set_in_stop(call: Call, name: str, field: str, value: Any) -> None:
    stop = call.get("stop") or Stop()
    if not isinstance(stop, Stop):
        raise TypeError(f"Give {name} or stop=jo.Stop(...), not stop={stop!r}.")
    call["stop"] = stop.replace(**{field: value})


class _Part(NamedTuple):
    """The value or the derivative, from a `function` that returns both (`jac=True`)."""

    function: Callable[..., Any]
    place: int
    is_model: bool

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        both = value_and_derivative(self.function, self.is_model, *arguments, **keywords)
        return both[self.place]


def _take_derivatives(call: Call, options: Call, function: str) -> None:
    if options.pop("fprime2", None) is True:
        call["jac"] = True
    for name in ("jac", "hess"):
        given = call.get(name)
        # Autodiff is as exact as a complex step, and better than a quasi-Newton estimate.
        estimated = hasattr(given, "get_matrix") or (isinstance(given, str) and given == "cs")
        if given is False or estimated:
            call[name] = None
    if call.get("jac") is True and callable(both := call.get(function)):
        call[function], call["jac"] = (_Part(both, place, function == "model") for place in (0, 1))


def _take_col_deriv(call: Call, options: Call) -> None:
    if options.pop("col_deriv", False) and callable(call.get("jac")):
        call["jac"] = Partial(_transposed, call["jac"])


def _transposed(jac: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    return jnp.asarray(jac(*arguments, **keywords)).T


def _with_keywords(function: Callable[..., Any], keywords: Call, *arguments: Any) -> Any:
    return function(*arguments, **keywords)


def _minimize(call: Call, options: Call) -> Limits:
    if all(value is None for value in options.values()):
        return _LIMITS
    given = call.get("method")
    name = given.lower() if isinstance(given, str) else None
    if name in ("slsqp", "sqp", "tnc") or (given is None and call.get("constraints")):
        return _LIMITS | {"ftol": "ftol"}
    if is_for_constraints(given) or call.get("prox") is not None:
        return _LIMITS if getattr(given, "method", None) is None else _LIMITS | {"tol=": "xtol"}
    method = MINIMISERS.choose(given or "bfgs")
    for option, (kind, field) in _METHOD_OPTIONS.items():
        if option in options and isinstance(method, kind):
            call["method"] = method = method.replace(**{field: options.pop(option)})
    if not method.order:
        _settle_both(call, options, ("xtol", "ftol") if name == "powell" else ("xatol", "fatol"))
    return _LIMITS


def _settle_both(call: Call, options: Call, names: tuple[str, str]) -> None:
    """A search of SciPy's ends when both x and f have settled, and has a default for each."""
    tol = options.pop("tol=", None)
    if tol is not None or any(options.get(name) is not None for name in names):
        for name in names:
            if options.get(name) is None:
                options[name] = _SEARCH_TOLERANCE if tol is None else tol
        _set_in_stop(call, "tol=", "_needs_both", True)


def _least_squares(call: Call, options: Call) -> Limits:
    if keywords := options.pop("kwargs", None):
        for name in ("fun", "jac"):
            if callable(call.get(name)):
                call[name] = Partial(_with_keywords, call[name], keywords)
    return _LIMITS


def _curve_fit(call: Call, options: Call) -> Limits:
    _take_col_deriv(call, options)
    if call.get("nan_policy", "") is None:
        del call["nan_policy"]
    if call.get("p0") is None and callable(call.get("model")):
        call["bounds"], call["p0"] = _default_start(call["model"], call.get("bounds"))
    return _LIMITS


def _default_start(model: Callable[..., Any], bounds: Any) -> tuple[Bounds | None, Any]:
    """The bounds as read, and SciPy's `p0`: ones, the middle of a box, or one inside a bound."""
    try:
        parameters = inspect.signature(model).parameters.values()
    except (TypeError, ValueError):
        parameters = {}.values()
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    if count < 1:
        raise ValueError("The model's signature does not show its parameters, so give p0.")
    box = read_bounds(bounds, np.ones(count), "sides")
    if box is None:
        return None, [1.0] * count
    lower, upper = (jnp.asarray(side, float) for side in (box.lower, box.upper))
    below = jnp.where(jnp.isfinite(upper), upper - 1, 1)
    above = jnp.where(jnp.isfinite(upper), lower / 2 + upper / 2, lower + 1)
    return box, jnp.broadcast_to(jnp.where(jnp.isfinite(lower), above, below), count)


def _root(call: Call, options: Call) -> Limits:
    _take_col_deriv(call, options)
    # For equations our `gtol` is on the residual.
    return _LIMITS | {"tol=": "xrtol", "fatol": "gtol"}


def _minimize_scalar(call: Call, options: Call) -> Limits:
    # SciPy's `tol` is absolute only for its bounded method.
    return _LIMITS | {"tol=": "xrtol" if call.get("bounds") is None else "xtol"}


_OF_FITS = "ftol xtol gtol max_nfev verbose x_scale diff_step tr_solver tr_options workers"

MINIMIZE = Dialect(
    _minimize,
    positional="fun x0 args method jac hess hessp bounds constraints tol callback options",
    bounds="pairs",
)
MLE = Dialect(lambda *_: _LIMITS, keywords="tol options", bounds="pairs")
LEAST_SQUARES = Dialect(_least_squares, keywords=f"{_OF_FITS} kwargs", bounds="sides")
CURVE_FIT = Dialect(
    _curve_fit,
    positional="f xdata ydata p0 sigma absolute_sigma check_finite bounds method jac",
    keywords=f"{_OF_FITS} full_output maxfev epsfcn factor diag col_deriv",
    bounds="sides",
    start="p0",
)
ROOT = Dialect(_root, positional="fun x0 args method jac tol callback options")
FIXED_POINT = Dialect(lambda *_: _LIMITS, positional="func x0 args xtol maxiter method")
ROOT_SCALAR = Dialect(
    lambda *_: {"maxiter": "max_steps", "xtol": "xtol", "rtol": "xrtol"},
    positional="f args method bracket fprime fprime2 x0 x1 xtol rtol maxiter options",
    start=None,
)
MINIMIZE_SCALAR = Dialect(_minimize_scalar, keywords="tol options", start=None)
