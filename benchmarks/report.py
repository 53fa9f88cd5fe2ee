"""The page of results, and its chart."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .harness import Table, markdown
from .headlines import RACES, Results, headlines

Record = dict[str, Any]

_INTRODUCTION = """\
# Benchmarks

Our solvers run at their default settings, unless a method below says otherwise. A range covers
every problem measured, and a speed below 1 means that the peer is faster.
"""
_HOW = """\
## How they are measured

`python -m benchmarks --python OTHER` runs them all and writes this page, where OTHER is an
interpreter with another release of JAX; `--only` reruns some and keeps the rest. It needs the
`bench` and `gpu` extras and an idle machine. It runs unchanged on a GPU, where speed has so far
only been modelled. `python -m benchmarks.gpu_suite FILE` is a short suite for a real GPU, which
begins no row after eight minutes. It checks every entry point's answer in both dtypes, times four
batches at 4,096 and 262,144 lanes beside Optimistix and the model, and adds each row to FILE as a
line of JSON. It needs only jax, optax, chex, scipy and optimistix.

Each comparison is made within one process, in float64 unless it says otherwise, with the solvers
taking turns. A time is that of the fastest warm run; compiling is timed apart. On a shared virtual
machine one time can be off by a third, so read small differences as ties. Accuracy and the model
are for the newest JAX. Each paragraph below describes one table in the linked files.
"""
_STEP_CAPS = """\
The peers' tolerances are given with each method below. Their steps are capped as follows.

| Peer | Most steps |
| --- | --- |
| Optimistix | 2,000 in batches of BFGS and in the layer; 5,000 on the everyday and NIST fits; \
10,000 on the hard minimisations; elsewhere its default of 256 |
| Optax's L-BFGS | 300, each with a whole line search |
| JAXopt | 40 + 8n in batches of BFGS, so that a stuck lane does not hold up the rest; 2,000 for \
L-BFGS; 20,000 for `ProximalGradient` |
| slsqp-jax | 100, as SciPy's SLSQP has |
| SciPy, Ipopt | Their defaults |
"""
# These tables help to choose a method, or have no peer to make a headline. The rest are data.
_SHOWN = (
    "Smooth minimisation without bounds",
    "Derivative-free search on BBOB",
    "with doubling populations",
    "Global search at equal evaluations",
    "Calls with one linear constraint",
    "Derivatives of solves",
    "Coverage of 95% intervals",
    "Profile intervals of 1,000 fits",
    "A step of a wide fit",
    "Control problems beside Ipopt",
    "Warm starts of a controller",
    "modelled H100",
    "compiling one solve",
    "around a solve",
    "BFGS solves: speed-up",
)


def file_name(record: Record) -> str:
    return f"{record['name']}-{record['versions']['jax']}.json"


def write_report(
    speed: list[Record], modelled: list[Record], accuracy: list[Record], docs: Path
) -> None:
    records = speed + modelled + accuracy
    results: Results = {}
    for record in sorted(records, key=_release, reverse=True):
        tables = results.setdefault("{}.{}".format(*_release(record)), {})
        tables |= {fields["title"]: Table(**fields) for fields in record["tables"]}
    setups = {(r["hardware"], r["versions"]["jax"]): r for r in records}.values()
    parts = [
        _INTRODUCTION,
        markdown(
            ["Job", "Against", f"Result on JAX {next(iter(results))}", ""], headlines(results)
        ),
        "![Our speed over each peer's](images/speed.png)\n",
        _HOW,
        markdown(
            ["Hardware", *records[0]["versions"]],
            [[record["hardware"], *record["versions"].values()] for record in setups],
        ),
        _STEP_CAPS,
        "## Speed\n",
        *_methods(speed),
        "## On a GPU, by a model\n",
        *_methods(modelled),
        "## Accuracy\n",
        *_methods(accuracy),
    ]
    (docs / "benchmarks.md").write_text("\n".join(parts))
    _chart(results).savefig(docs / "images" / "speed.png", dpi=90)


def _release(record: Record) -> tuple[int, ...]:
    return tuple(map(int, record["versions"]["jax"].split(".")[:2]))


def _methods(records: list[Record]) -> Iterator[str]:
    """For each benchmark, where its rows are, and how each of its tables was made."""
    for name in dict.fromkeys(record["name"] for record in records):
        runs = sorted((r for r in records if r["name"] == name), key=_release, reverse=True)
        links = (
            f"[JAX {run['versions']['jax']}](benchmarks/{file_name(run)}) at {run['commit']}, "
            f"on {run['hardware'].partition(',')[0]}"
            for run in runs
        )
        yield f"### `{name}`\n\nRows: {'; '.join(links)}.\n"
        for table in (Table(**fields) for fields in runs[0]["tables"]):
            yield f"**{table.title}.** {table.note}\n"
            if table.title.endswith(_SHOWN):
                yield markdown(table.columns, table.rows)


def _chart(results: Results) -> Figure:
    """A dot for each problem's speed-up, on a line for each race."""
    figure = Figure((10, 1.2 + 0.45 * len(RACES)), layout="constrained")
    ax = figure.subplots()
    offsets = 0.3 * (np.arange(len(results)) - (len(results) - 1) / 2)
    for offset, (release, tables) in zip(offsets, results.items(), strict=True):
        dots = [
            (speedup, height + offset)
            for height, race in enumerate(RACES)
            for speedup in race.speedups(tables)
        ]
        ax.plot(*zip(*dots, strict=True), "o", alpha=0.8, label=f"JAX {release}")
    labels = [f"{race.job}\nagainst {race.peer}".replace("`", "") for race in RACES]
    ax.set_yticks(range(len(RACES)), labels, fontsize=9)
    ax.set(xscale="log", xlabel="our speed over the peer's; one dot for each problem")
    limits = ax.get_xlim()
    ax.axvspan(limits[0], 1, color="C3", alpha=0.08, label="the peer is faster")
    ax.set_xlim(limits)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure
