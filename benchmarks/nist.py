"""NIST's 27 certified nonlinear regressions (Statistical Reference Datasets, NIST/ITL).

The data are not part of the project. They are read from the folder in the environment variable
NIST_DIR, or else from ../shared/nist beside the checkout.
"""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

FOLDER = Path(os.environ.get("NIST_DIR") or Path(__file__).parents[2] / "shared" / "nist")
ABSENT = f"NIST's data sets are not in {FOLDER}. Set NIST_DIR to the folder of the .dat files."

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
