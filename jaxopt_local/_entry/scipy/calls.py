"""Calls written for SciPy. Where a spelling has a meaning of its own here, that one holds."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._inputs.black_box import value_and_derivative
from ..._inputs.bounds import Bounds, read_bounds
from ..._methods.derivative_free.nelder_mead import NelderMead
from ..._methods.descent.lbfgs import LBFGS
from ..._results.fit_result import FitResult
from ..._tasks.constrained import is_for_constraints
from ..._tasks.minimisers import MINIMISERS
from ..keywords import Call, Dialect
from .options import LIMITS, set_limit, take_options

Finish = Callable[[Any], Any] | None

_FIT_OPTIONS = (
    *("ftol", "xtol", "gtol", "max_nfev", "verbose"),
    *("x_scale", "diff_step", "tr_solver", "tr_options", "workers"),
)
_MINPACK_OPTIONS = ("maxfev", "epsfcn", "factor", "diag", "col_deriv")
# For equations our `gtol` is on the residual.
_ROOT_LIMITS = LIMITS | {"fatol": "gtol"}
_SCALAR_LIMITS = {"maxiter": "max_steps", "xtol": "xtol", "rtol": "xrtol"}
# SciPy's default for its searches.
_SEARCH_TOLERANCE = 1e-4
# SciPy's options that are options of one of our methods, with our names for them.
_METHOD_OPTIONS = {"maxcor": (LBFGS, "memory"), "adaptive": (NelderMead, "adaptive")}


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


class _Transposed(NamedTuple):
    """A Jacobian with a row for each variable."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return jnp.asarray(self.function(*arguments, **keywords)).T


class _WithKeywords(NamedTuple):
    function: Callable[..., Any]
    keywords: dict[str, Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments, **self.keywords)


def _rename(call: Call, **names: str) -> None:
    for theirs, ours in names.items():
        if theirs in call:
            call[ours] = call.pop(theirs)


def _take_derivatives(call: Call, function: str = "fun") -> None:
    for name in ("jac", "hess"):
        given = call.get(name)
        # Autodiff is as exact as a complex step, and better than a quasi-Newton estimate.
        estimated = hasattr(given, "get_matrix") or (isinstance(given, str) and given == "cs")
        if given is False or estimated:
            call[name] = None
    if call.get("jac") is True and callable(both := call.get(function)):
        value, derivative = (_Part(both, place, function == "model") for place in range(2))
        call |= {function: value, "jac": derivative}


def _take_col_deriv(call: Call, options: Call) -> None:
    if options.pop("col_deriv", False) and callable(call.get("jac")):
        call["jac"] = _Transposed(call["jac"])


def _own_options(call: Call) -> Call:
    """A copy of `options` to take from. If it is no dict, `take_options` will say so."""
    if not isinstance(call.get("options") or {}, Mapping):
        return {}
    call["options"] = dict(call.get("options") or {})
    return call["options"]


def _minimize(call: Call) -> Finish:
    _take_derivatives(call)
    call.pop("hessp", None)
    tol, options, given = call.pop("tol", None), _own_options(call), call.get("method")
    if tol is None and not options:
        return take_options(call, LIMITS)
    name = given.lower() if isinstance(given, str) else None
    if name in ("slsqp", "sqp", "tnc") or (given is None and call.get("constraints")):
        set_limit(call, "gtol", tol, "tol")
        return take_options(call, LIMITS | {"ftol": "ftol"})
    if is_for_constraints(given) or call.get("prox") is not None:
        set_limit(call, "gtol" if getattr(given, "method", None) is None else "xtol", tol, "tol")
        return take_options(call, LIMITS)
    method = MINIMISERS.choose(given or "bfgs")
    for option, (kind, field) in _METHOD_OPTIONS.items():
        if option in options and isinstance(method, kind):
            call["method"] = method = method.replace(**{field: options.pop(option)})
    if method.order:
        set_limit(call, "gtol", tol, "tol")
    else:
        _settle_both(
            call, options, ("xtol", "ftol") if name == "powell" else ("xatol", "fatol"), tol
        )
    return take_options(call, LIMITS)


def _settle_both(call: Call, options: Call, names: tuple[str, str], tol: Any) -> None:
    """A search of SciPy's ends when both x and f have settled, and has a default for each."""
    if tol is not None or any(options.get(name) is not None for name in names):
        for name in names:
            if options.get(name) is None:
                options[name] = _SEARCH_TOLERANCE if tol is None else tol
        set_limit(call, "_needs_both", True, "tol")


def _mle(call: Call) -> Finish:
    _take_derivatives(call, "loglik")
    set_limit(call, "gtol", call.pop("tol", None), "tol")
    return take_options(call, LIMITS)


def _least_squares(call: Call) -> Finish:
    _take_derivatives(call)
    if keywords := call.pop("kwargs", None):
        for name in ("fun", "jac"):
            if callable(call.get(name)):
                call[name] = _WithKeywords(call[name], keywords)
    return take_options(call, LIMITS, _FIT_OPTIONS)


def _curve_fit(call: Call) -> Finish:
    _rename(call, f="model")
    _take_derivatives(call, "model")
    _take_col_deriv(call, call)
    call.pop("check_finite", None)
    if call.get("nan_policy", "") is None:
        del call["nan_policy"]
    full = call.pop("full_output", False)
    show: Any = take_options(call, LIMITS, _FIT_OPTIONS + _MINPACK_OPTIONS) or (lambda fit: fit)
    return (lambda fit: _in_full(show(fit))) if full else show


def _in_full(fit: FitResult) -> tuple[Any, ...]:
    # MINPACK's codes: 1 to 4 are successes.
    details = {"nfev": fit.nfev, "fvec": fit.fun}
    return fit.x, fit.cov, details, fit.message, jnp.where(fit.success, 1, 5)


def default_start(model: Callable[..., Any], bounds: Any) -> tuple[Bounds | None, Any]:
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


def _root(call: Call) -> Finish:
    _take_derivatives(call)
    _take_col_deriv(call, _own_options(call))
    set_limit(call, "xrtol", call.pop("tol", None), "tol")
    return take_options(call, _ROOT_LIMITS)


def _fixed_point(call: Call) -> Finish:
    _rename(call, func="fun")
    _take_derivatives(call)
    return take_options(call, LIMITS, ("xtol", "maxiter"))


def _root_scalar(call: Call) -> Finish:
    _rename(call, f="fun", fprime="jac")
    if call.pop("fprime2", None) is True:
        call["jac"] = True
    _take_derivatives(call)
    return take_options(call, _SCALAR_LIMITS, ("xtol", "rtol", "maxiter"))


def _minimize_scalar(call: Call) -> Finish:
    _take_derivatives(call)
    # SciPy's `tol` is absolute only for its bounded method.
    field = "xrtol" if call.get("bounds") is None else "xtol"
    set_limit(call, field, call.pop("tol", None), "tol")
    return take_options(call, LIMITS)


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split())


MINIMIZE = Dialect(
    _names("fun x0 args method jac hess hessp bounds constraints tol callback options"),
    (),
    _minimize,
    "pairs",
    vector=True,
)
MLE = Dialect((), ("tol", "options"), _mle, "pairs", vector=True)
LEAST_SQUARES = Dialect((), (*_FIT_OPTIONS, "kwargs"), _least_squares, "sides", vector=True)
CURVE_FIT = Dialect(
    _names("f xdata ydata p0 sigma absolute_sigma check_finite bounds method jac"),
    ("f", "full_output", *_FIT_OPTIONS, *_MINPACK_OPTIONS),
    _curve_fit,
    "sides",
)
ROOT = Dialect(_names("fun x0 args method jac tol callback options"), (), _root, vector=True)
FIXED_POINT = Dialect(
    _names("func x0 args xtol maxiter method"), ("func",), _fixed_point, vector=True
)
ROOT_SCALAR = Dialect(
    _names("f args method bracket fprime fprime2 x0 x1 xtol rtol maxiter options"),
    ("f",),
    _root_scalar,
)
MINIMIZE_SCALAR = Dialect((), ("tol", "options"), _minimize_scalar)
