"""NIST's 27 certified nonlinear regressions (Statistical Reference Datasets, NIST/ITL).

The data are not part of the project. They are read from the folder in the environment variable
NIST_DIR, or else from ../shared/nist beside the checkout.
"""

import functools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

FOLDER = Path(os.environ.get("NIST_DIR") or Path(__file__).parents[2] / "shared" / "nist")
ABSENT = f"NIST's data sets are not in {FOLDER}. Set NIST_DIR to the folder of the .dat files."

_MOST_POINTS = 250

# Called as model(xp, x, b), with NumPy or jax.numpy as xp.
Model = Callable[[Any, Any, Any], Any]


def _saturation(xp: Any, x: Any, b: Any) -> Any:
    return b[0] * (1 - xp.exp(-b[1] * x))


def _chwirut(xp: Any, x: Any, b: Any) -> Any:
    return xp.exp(-b[0] * x) / (b[1] + b[2] * x)


def _enso(xp: Any, x: Any, b: Any) -> Any:
    def wave(period: Any, cosine: Any, sine: Any) -> Any:
        return cosine * xp.cos(2 * np.pi * x / period) + sine * xp.sin(2 * np.pi * x / period)

    return b[0] + wave(12, b[1], b[2]) + wave(b[3], b[4], b[5]) + wave(b[6], b[7], b[8])


def _gauss(xp: Any, x: Any, b: Any) -> Any:
    peaks = (b[i] * xp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
    return b[0] * xp.exp(-b[1] * x) + sum(peaks)


def _lanczos(xp: Any, x: Any, b: Any) -> Any:
    return sum(b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4))


def _cubics(xp: Any, x: Any, b: Any) -> Any:
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


MODELS: dict[str, Model] = {
    "Bennett5": lambda xp, x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda xp, x, b: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda xp, x, b: b[0] / b[1] * xp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubics,
    "Kirby2": lambda xp, x, b: (b[0] + x * (b[1] + x * b[2])) / (1 + x * (b[3] + x * b[4])),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda xp, x, b: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda xp, x, b: b[0] * xp.exp(b[1] / (x + b[2])),
    "MGH17": lambda xp, x, b: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda xp, x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda xp, x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda xp, x, b: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda xp, x, b: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),
    "Rat42": lambda xp, x, b: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Rat43": lambda xp, x, b: b[0] / (1 + xp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda xp, x, b: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _cubics,
}


class DataSet(NamedTuple):
    """One regression, with its two starts and its certified values."""

    name: str
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    parameters: np.ndarray
    stderr: np.ndarray
    residual_sum: float


def is_present() -> bool:
    return all((FOLDER / f"{name}.dat").is_file() for name in MODELS)


def read(name: str) -> DataSet:
    text = (FOLDER / f"{name}.dat").read_text()
    table = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE))
    (residual_sum,) = re.findall(r"Residual Sum of Squares:\s*(\S+)", text)
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    y = np.log(y) if name == "Nelson" else y
    return DataSet(name, np.squeeze(x), y, table.T[:2], *table.T[2:], float(residual_sum))


def digits(found: Any, certified: Any) -> np.ndarray:
    """The correct digits of the worst entry along the last axis, from 0 to the 11 certified."""
    error = np.max(np.abs(np.asarray(found) / certified - 1), axis=-1)
    return -np.log10(np.clip(np.nan_to_num(error, nan=1), 1e-11, 1))


def scattered_starts(data: DataSet, count: int, seed: int = 0) -> np.ndarray:
    """Start 1, with each entry changed by a normal share whose standard deviation is 20%."""
    shape = (count, len(data.parameters))
    return data.starts[0] * (1 + 0.2 * np.random.default_rng(seed).normal(size=shape))


def reaches_certified_sum(data: DataSet, residual_sum: Any) -> np.ndarray:
    """To five digits, or for Lanczos1, whose sum is itself rounding, to that level."""
    return np.asarray(residual_sum) <= data.residual_sum * (1 + 1e-5) + 1e-22


def padded(data: DataSet) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """The xdata and ydata for `any_model`, with NaN for the points that the set lacks."""
    x, y = np.full((2, _MOST_POINTS), data.x.flat[0]), np.full(_MOST_POINTS, np.nan)
    x[:, : len(data.y)], y[: len(data.y)] = data.x, data.y
    return (np.asarray(_models_with(len(data.parameters)).index(MODELS[data.name])), x), y


def any_model(xdata: Any, *b: Any) -> Any:
    """The model that `xdata` names, so that sets with as many parameters share one program."""
    which, x = xdata

    def branch(model: Model) -> Callable[[], Any]:
        return lambda: model(jnp, x if model is MODELS["Nelson"] else x[0], b)

    return lax.switch(which.astype(int), [branch(model) for model in _models_with(len(b))])


@functools.cache
def _models_with(parameters: int) -> list[Model]:
    matching = (MODELS[name] for name in MODELS if len(read(name).parameters) == parameters)
    return list(dict.fromkeys(matching))
