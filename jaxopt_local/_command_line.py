"""The command line: compare methods by a batched multi-start, or on a collection."""

import argparse
import difflib
import os
import re
import runpy
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import jax
import numpy as np

from . import plot, problems
from ._entry.compare import compare, race
from ._entry.multistart.multistart import multistart
from ._extras import import_extra
from ._inputs.bounds import Bounds
from ._results.result import Result
from ._tasks.minimisers import MINIMISERS

_PLOTTED_STEPS = 200


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message.strip().splitlines()[0]}\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. A bad flag or file exits with status 2 and one line of explanation."""
    parser = _parser()
    words = sys.argv[1:] if arguments is None else arguments
    # A leading space keeps argparse from taking "-1e3" or "-5,0" for a flag.
    flags = parser.parse_args([" " + w if re.match(r"-([\d.]|inf)", w) else w for w in words])
    try:
        with jax.enable_x64(not flags.float32):
            _run(flags)
    except (ValueError, TypeError, OSError, ImportError) as error:
        parser.error(str(error))
    return 0


def _parser() -> _Parser:
    parser = _Parser(
        prog="python -m jaxopt_local",
        description="Compare minimisers from many starts in one batch, or on a collection.",
    )
    add = parser.add_argument
    names = ", ".join(problems.ALL)
    add("--problem", help=f"FILE.py:FUNCTION, or one of {names} (default: shekel)")
    add("--collection", metavar="NAME", help="mgh or multimodal, in place of one problem")
    add("--dim", type=partial(_whole, 1), help="the number of variables, where it is free")
    add(
        "--box", nargs=2, type=_numbers, metavar=("LOWER", "UPPER"),
        help="the bounds: each one number, or a comma-separated number for every variable",
    )  # fmt: skip
    add(
        "--methods", nargs="+", default=["bfgs", "newton", "ras", "cross-entropy"], metavar="NAME",
        help=f"FILE.py:CLASS, or any of {', '.join(MINIMISERS.methods)} (default: %(default)s)",
    )  # fmt: skip
    add("--starts", type=partial(_whole, 1), help="the number of starts (default: 256)")
    add("--seed", type=partial(_whole, 0), default=0, help="the random seed (default: 0)")
    add("--float32", action="store_true", help="work in float32, not float64")
    add("--plot", type=Path, metavar="FILE", help="draw the best runs, or a collection's profiles")
    add("--progress", action="store_true", help="show a progress bar")
    return parser


def _whole(least: int, text: str) -> int:
    if not text.isdecimal() or not least <= int(text) < 2**32:
        wanted = "above 0 and below 2**32" if least else "below 2**32"
        raise argparse.ArgumentTypeError(f"must be a whole number {wanted}, not {text.strip()}")
    return int(text)


def _numbers(text: str) -> np.ndarray:
    try:
        return np.array([float(word) for word in text.split(",")])
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be numbers, not {text.strip()}") from None


def _run(flags: argparse.Namespace) -> None:
    names = [name for word in flags.methods for name in word.split(",") if name]
    methods = {n: MINIMISERS.choose(_read_function(n) if ".py" in n else n) for n in names}
    figure = _picture(flags.plot) if flags.plot else None
    (_on_one_problem if flags.collection is None else _on_a_collection)(flags, methods, figure)
    if figure is not None:
        figure.savefig(flags.plot, dpi=150)
        print(f"\nWrote {flags.plot}")


def _on_a_collection(flags: argparse.Namespace, methods: dict[str, Any], figure: Any) -> None:
    for name in ("problem", "dim", "box", "starts"):
        if getattr(flags, name) is not None:
            raise ValueError(f"a collection has its own problems and starts: leave --{name} out.")
    cases, key = problems.collection(flags.collection), jax.random.key(flags.seed)
    print(f"{flags.collection}: {len(cases)} problems\n", flush=True)
    print(benchmark := compare(cases, methods=methods, key=key, progress=flags.progress))
    if figure is not None:
        figure.set_size_inches(9, 4)
        plot.profiles(benchmark, ax=figure.subplots(1, 2))


def _on_one_problem(flags: argparse.Namespace, methods: dict[str, Any], figure: Any) -> None:
    flags.problem, flags.starts = flags.problem or "shekel", flags.starts or 256
    fun = _read_function(flags.problem) if ".py" in flags.problem else _built_in(flags.problem)
    bounds = _bounds(fun, flags.dim, flags.box)
    _try_out(fun, bounds, flags.problem)

    title = f"{flags.problem}: {bounds.lower.size} variables, {flags.starts} starts"
    if isinstance(fun, problems.Landscape) and flags.box is None:
        title += f", known minimum {fun.minimum:.8g}"
    print(title, *_descriptions({flags.problem: fun} | methods), "", sep="\n", flush=True)

    def solve(method: Any) -> Result:
        with jax.enable_x64(not flags.float32):  # It holds for one thread.
            key, history = jax.random.key(flags.seed), _PLOTTED_STEPS if flags.plot else 0
            return multistart(
                fun, flags.starts,
                method=method, bounds=bounds, key=key, history=history, progress=flags.progress,
            )  # fmt: skip

    # XLA leaves cores idle as it compiles. A user's file need not be safe to run on two threads.
    in_turn = flags.progress or ".py" in "".join([flags.problem, *methods])
    with ThreadPoolExecutor(1 if in_turn else os.cpu_count()) as pool:
        comparison = race(solve, methods, pool.map)
    print(comparison)
    if figure is not None:
        ax = plot.convergence(comparison.results, against="evaluations", ax=figure.subplots())
        # A population spends on one step what a gradient method spends on its whole solve.
        ax.set(title=title, xscale="log")


def _descriptions(things: dict[str, Any]) -> list[str]:
    """A line on each, from its docstring."""
    texts = {name: (thing.__doc__ or "").strip() for name, thing in things.items()}
    width = max(map(len, texts))
    return [f"  {name:{width}}  {text.splitlines()[0]}" for name, text in texts.items() if text]


def _built_in(name: str) -> problems.Landscape:
    known = {key.replace("-", ""): problem for key, problem in problems.ALL.items()}
    plain = re.sub("[-_ ]", "", name.lower())
    if plain not in known:
        nearest = difflib.get_close_matches(plain, known, n=1)
        hint = f" Did you mean {known[nearest[0]].name}?" if nearest else ""
        raise ValueError(f"unknown problem {name!r}.{hint} See --help for the choices.")
    return known[plain]


def _read_function(spec: str) -> Callable[..., Any]:
    file, _, name = spec.rpartition(":")
    if not file.endswith(".py") or not name:
        raise ValueError(f"name the function too, as in FILE.py:NAME, not {spec!r}.")
    if not Path(file).is_file():
        raise ValueError(f"there is no file {file}.")
    # As when the file is run as a script, it may import its neighbours.
    sys.path.insert(0, str(Path(file).resolve().parent))
    try:
        names = runpy.run_path(file)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{file} failed to load: {type(error).__name__}: {error}") from error
    if not callable(names.get(name)):
        raise ValueError(f"{file} has no function {name!r}.")
    return names[name]


def _bounds(fun: Callable[..., Any], dim: int | None, box: list[np.ndarray] | None) -> Bounds:
    if box is not None and dim is None and max(map(len, box)) > 1:
        dim = max(map(len, box))
    if isinstance(fun, problems.Landscape):
        usual = fun.bounds(dim)
        if box is None:
            return usual
        dim = usual.lower.size
    if box is None or dim is None:
        raise ValueError("a function from a file needs --dim N and --box LOWER UPPER.")
    if not {len(side) for side in box} <= {1, dim}:
        raise ValueError(f"each side of --box needs one number, or {dim}.")
    if not (np.isfinite(box[0] + box[1]).all() and np.all(box[0] <= box[1])):
        raise ValueError("--box needs finite numbers, with LOWER at or below UPPER.")
    return Bounds(*(np.full(dim, side) for side in box))


def _try_out(fun: Callable[..., Any], bounds: Bounds, name: str) -> None:
    """Turn whatever a user's function raises into one line."""
    try:
        jax.eval_shape(lambda x: fun(x), bounds.lower)
    except Exception as error:
        raise ValueError(
            f"{name} cannot be traced by JAX: {type(error).__name__}: {error}"
        ) from error


def _picture(file: Path) -> Any:
    """An empty figure, if it could be saved as `file`."""
    figure = import_extra("matplotlib.figure", "--plot").Figure(layout="constrained")
    if file.suffix[1:].lower() not in figure.canvas.get_supported_filetypes():
        raise ValueError(f"--plot needs a file name such as plot.png or plot.pdf, not {file}.")
    if not file.parent.is_dir():
        raise ValueError(f"--plot: there is no folder {file.parent}.")
    return figure
