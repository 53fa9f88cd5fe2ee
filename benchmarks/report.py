"""The page of results, and its chart."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .harness import Table

Record = dict[str, Any]

_INTRODUCTION = """\
# Benchmarks

`python -m benchmarks --python OTHER` writes this page, where OTHER is an interpreter with another
release of JAX. It needs the `bench` and `gpu` extras and an idle machine. It runs unchanged on a
GPU, where speed has only been modelled.
Every comparison is made within one process, in float64, with the
solvers taking turns. A time is that of the fastest warm run; compiling is timed apart. A speed-up
below 1 means that the peer wins. On a shared virtual machine one time can be off by a third, so
read small differences as ties. [benchmarks/](benchmarks) holds each run's rows, and `--only`
reruns some and keeps the rest.
"""


def write_report(
    speed: list[Record], modelled: list[Record], accuracy: list[Record], docs: Path
) -> None:
    setups = {record["versions"]["jax"]: record for record in speed + accuracy}
    rows = [[r["hardware"], *r["versions"].values()] for r in setups.values()]
    columns = ["Hardware", *next(iter(setups.values()))["versions"]]
    parts = [
        _INTRODUCTION,
        Table(
            "Hardware and versions", "Accuracy and the model are for the newest JAX.", columns, rows
        )
        .markdown()
        .replace("###", "##"),
        Table(
            "Commits",
            "The code that each benchmark last measured.",
            ["Benchmark", "JAX", "Commit"],
            [
                [f"`{r['name']}`", r["versions"]["jax"], r["commit"]]
                for r in speed + modelled + accuracy
            ],
        ).markdown(),
        "## Speed\n\n![Speed-ups over the peers](images/speed.png)\n",
        *(table.markdown() for table in _merged(speed)),
        "## On a GPU, by a model\n",
        *(Table(**table).markdown() for record in modelled for table in record["tables"]),
        "## Accuracy\n",
        *(Table(**table).markdown() for record in accuracy for table in record["tables"]),
    ]
    (docs / "benchmarks.md").write_text("\n".join(parts))
    (docs / "images").mkdir(exist_ok=True)
    _chart(_merged(speed)).savefig(docs / "images" / "speed.png", dpi=90)


def _merged(records: list[Record]) -> list[Table]:
    """One table for each title, with the release of JAX as its first column."""
    tables: dict[str, Table] = {}
    for record in records:
        for table in (Table(**fields) for fields in record["tables"]):
            known = tables.get(
                table.title, table._replace(columns=["JAX", *table.columns], rows=[])
            )
            rows = [[record["versions"]["jax"], *row] for row in table.rows]
            tables[table.title] = known._replace(rows=[*known.rows, *rows])
    return list(tables.values())


def _chart(tables: list[Table]) -> Figure:
    """A dot for each problem's speed-up, on a line for each comparison."""
    lines = [(table, column) for table in tables for column in table.speedups]
    releases = sorted({row[0] for table, _ in lines for row in table.rows})
    figure = Figure((10, 1.2 + 0.5 * len(lines)), layout="constrained")
    ax = figure.subplots()
    for offset, release in zip(
        0.3 * (np.arange(len(releases)) - (len(releases) - 1) / 2), releases, strict=True
    ):
        dots = [
            (row[table.columns.index(column)], height + offset)
            for height, (table, column) in enumerate(lines)
            for row in table.rows
            if row[0] == release
        ]
        ax.plot(*zip(*dots, strict=True), "o", alpha=0.8, label=f"JAX {release}")
    labels = [f"{table.title}\n{column}".replace("`", "") for table, column in lines]
    ax.set_yticks(range(len(lines)), labels, fontsize=9)
    ax.set(xscale="log", xlabel="speed-up over the peer; one dot for each problem")
    limits = ax.get_xlim()
    ax.axvspan(limits[0], 1, color="C3", alpha=0.08, label="the peer wins")
    ax.set_xlim(limits)
    ax.xaxis.set_major_formatter("{x:g}×")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure
