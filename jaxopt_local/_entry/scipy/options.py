"""SciPy's tolerances, budgets and tuning options, in our terms."""

from collections.abc import Callable, Mapping
from typing import Any

import jax

from ..._engine.stop import Stop
from ..._inputs.warning import warn
from ..._jax import control
from ..._results.result import Result
from ..keywords import Call, suggestion

# SciPy's `xtol` and `ftol` are relative for most of its methods.
LIMITS = {
    "maxiter": "max_steps",
    **dict.fromkeys(("maxfev", "maxfun", "max_nfev"), "max_evals"),
    "gtol": "gtol",
    "xatol": "xtol",
    "fatol": "ftol",
    "xtol": "xrtol",
    "xrtol": "xrtol",
    "ftol": "frtol",
}
# They tune SciPy's own code, and have no bearing on the answer.
_INTERNAL = frozenset(
    """
    accuracy band barrier_tol diag diff_step direc eps epsfcn eta factor
    finite_diff_rel_step iprint jac_options line_search maxCGit maxls norm rescale rhobeg scale
    stepmx tr_options tr_solver workers x_scale
    """.split()  # noqa: SIM905
)


def take_options(
    call: Call, limits: Mapping[str, str], inline: tuple[str, ...] = ()
) -> Callable[[Result], Result] | None:
    """Turn `options`, and the `inline` keywords, into a `stop`. Returns what `disp` asks for."""
    options = call.pop("options", None) or {}
    if not isinstance(options, Mapping):
        raise TypeError(f"options must be a dict, such as {{'maxiter': 100}}, not {options!r}.")
    options = {name: call.pop(name) for name in inline if name in call} | dict(options)
    shows = [options.pop(name, False) for name in ("disp", "verbose")]
    for name, value in options.items():
        if name in limits:
            # MINPACK takes a budget of zero for its default.
            unset = limits[name] == "max_evals" and isinstance(value, int) and not value
            set_limit(call, limits[name], None if unset else value, name)
            if name == "max_nfev" and value is not None:
                set_limit(call, "_counts_points", True, name)
        elif name not in _INTERNAL:
            warn(f"The option {name!r} has no effect here.{suggestion(name, limits)}")
    return _shown if any(shows) else None


def set_limit(call: Call, field: str, value: Any, name: str) -> None:
    """As in SciPy, an option outranks `tol`, which is therefore set first."""
    if value is None:
        return
    stop = call.get("stop") or Stop()
    if not isinstance(stop, Stop):
        raise TypeError(f"Give {name} or stop=jo.Stop(...), not stop={stop!r}.")
    call["stop"] = stop.replace(**{field: value})


def _shown(result: Result) -> Result:
    if control.is_tracing():
        jax.debug.callback(print, result)
    else:
        print(result)
    return result
