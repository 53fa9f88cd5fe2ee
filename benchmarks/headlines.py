"""The headline results, read from the stored tables."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from .harness import Table

# Tables by the release of JAX, newest first, and then by title.
Results = dict[str, dict[str, Table]]
Row = dict[str, Any]

# Times on a shared machine differ by this factor from run to run.
_TIE = 1.15


class Race(NamedTuple):
    """A job and its peer, with where the speed-ups are: a table, and a column or a formula."""

    job: str
    peer: str
    titles: tuple[str, ...]
    speedup: str | Callable[[Row], float]
    tie: float = _TIE

    def speedups(self, tables: dict[str, Table]) -> list[float]:
        rows = [row for title in self.titles if title in tables for row in _rows(tables[title])]
        return [self.speedup(row) if callable(self.speedup) else row[self.speedup] for row in rows]


_BATCH, _ROOTS = ("4,096 BFGS solves: speed-up",), ("1,000,000 bracketed roots",)
_CONSTRAINED, _PIPELINES = ("4,096 constrained solves",), ("Solves in pipelines",)
_ONE_SOLVE = ("Tracing and compiling one solve",)
RACES = [
    Race(
        "4,096 BFGS solves",
        "the best peer, batched by `vmap`",
        _BATCH,
        "`vmap`, over peers under `vmap`",
    ),
    Race("4,096 BFGS solves", "the best peer, one start at a time", _BATCH, "`vmap`"),
    Race("The same with `check=False`", "the same", _BATCH, "`vmap`, `check=False`"),
    Race(
        "4,096 solves on a modelled H100",
        "Optimistix",
        ("4,096 solves on a modelled H100",),
        "Speed-up",
        tie=1,  # A model has no noise.
    ),
    Race("10,000 small curve fits", "Optimistix", ("10,000 small curve fits",), "Speed-up"),
    Race(
        "Profile intervals of 1,000 fits", "lmfit", ("Profile intervals of 1,000 fits",), "Speed-up"
    ),
    Race("1,000,000 bracketed roots", "Optimistix", _ROOTS, "× Optimistix"),
    Race("1,000,000 bracketed roots", "SciPy", _ROOTS, "× SciPy"),
    Race("4,096 constrained solves", "a loop of SciPy's SLSQP", _CONSTRAINED, "Speed-up on SLSQP"),
    Race("4,096 constrained solves", "slsqp-jax", _CONSTRAINED, "On slsqp-jax"),
    Race("Sparse control problems", "Ipopt", ("Control problems beside Ipopt",), "Speed-up"),
    Race(
        "1,024 population searches",
        "evosax",
        ("1,024 restarts of the population methods, n = 10",),
        "Jitted ratio",
    ),
    Race(
        "L-BFGS with 100,000 variables",
        "the best of Optax, JAXopt and SciPy",
        ("L-BFGS with 100,000 variables",),
        "Speed-up",
    ),
    Race("Global search", "SciPy", ("Speed of global search",), "Speed-up"),
    Race("Lasso, logit and simplex", "JAXopt", ("Non-smooth terms",), "Equal accuracy"),
    Race("Sparse least squares", "SciPy", ("Sparse least squares",), "Speed-up"),
    Race(
        "A layer, an ODE fit and two likelihoods, warm", "Optimistix", _PIPELINES, "Warm speed-up"
    ),
    Race("One small solve, warm", "SciPy", ("A warm eager call",), "Speed-up"),
    Race(
        "Compiling one solve",
        "Optimistix",
        _ONE_SOLVE,
        lambda row: 1 / row["Times as long"],
    ),
    Race(
        "The same with `check=False`",
        "Optimistix",
        _ONE_SOLVE,
        lambda row: 1 / row["Without the check"],
    ),
    Race(
        "Compiling a solve around a solve",
        "Optimistix",
        ("Tracing and compiling a solve around a solve",),
        lambda row: 1 / row["Times as long"],
    ),
    Race(
        "First call of the layer, ODE fit and likelihoods",
        "Optimistix",
        _PIPELINES,
        lambda row: row["Optimistix's"] / row["First call (s)"],
    ),
]


def headlines(results: Results) -> list[list[str]]:
    """Rows of the job, the peer, the result and who wins."""
    return [*_accuracy(next(iter(results.values()))), *(_speed(race, results) for race in RACES)]


def _speed(race: Race, results: Results) -> list[str]:
    found = {jax: race.speedups(tables) for jax, tables in results.items()}
    (_, newest), *older = ((jax, ratios) for jax, ratios in found.items() if ratios)
    text = f"{_span(newest)} times as fast"
    text += "".join(f" (JAX {jax}: {_span(ratios)})" for jax, ratios in older)
    every = [ratio for ratios in found.values() for ratio in ratios]
    margins = [(ratio > race.tie) - (ratio < 1 / race.tie) for ratio in every]
    return [race.job, race.peer, text, _outcome(*margins)]


def _accuracy(tables: dict[str, Table]) -> Iterator[list[str]]:
    def versus(job: str, peer: str, ours: Any, theirs: Any, unit: str = "") -> list[str]:
        """Each side is what it solved, and its false successes."""
        text = "{:g}{u} solved and {:g}{u} false successes, against {:g}{u} and {:g}{u}"
        margins = ours[0] - theirs[0], theirs[1] - ours[1]
        return [job, peer, text.format(*ours, *theirs, u=unit), _outcome(*margins)]

    def counts(title: str, *name: str) -> list[float]:
        row = _row(tables[title], *name)
        return [float(str(row[column]).rstrip("%")) for column in ("Solved", "False successes")]

    for peer, dtype in (("SciPy", "float64"), ("Optimistix", "float64"), ("Optimistix", "float32")):
        sides = (counts("Everyday fits", name, dtype) for name in ("jaxopt_local", peer))
        yield versus(f"900 everyday fits in {dtype}", peer, *sides, "%")
    for peer in ("SciPy BFGS", "Optimistix BFGS"):
        sides = (counts("Smooth minimisation without bounds", name) for name in ("`bfgs`", peer))
        yield versus("Hard minimisations", peer, *sides)
    sides = (counts("Systems of equations", name) for name in ("`hybrid`", "SciPy `hybr`"))
    yield versus("63 systems of equations", "SciPy `hybr`", *sides)

    constrained = tables["Constrained problems"]
    for column in constrained.columns[1::2]:
        for peer in ("Ipopt", "SciPy SLSQP"):
            cells = (_row(constrained, name)[column] for name in ("jaxopt_local", peer))
            sides = ([int(count) for count in cell.split("/")[::2]] for cell in cells)
            yield versus(f"{column} constrained problems", peer, *sides)

    names = "jaxopt_local, defaults", "SciPy trf, defaults"
    ours, theirs = (_row(tables["NIST regressions"], name)["Of 54, to 6 digits"] for name in names)
    text = f"{ours} right to 6 digits, against {theirs}"
    yield ["NIST's 54 regressions", "SciPy", text, _outcome(ours - theirs)]
    found = _row(tables["Global search at equal evaluations"], "All")
    for job, peer in (("`hops`", "`basinhopping`"), ("`differential-evolution`", "SciPy's")):
        text = f"the global minimum {found[job]} times, against {found[peer]}"
        yield [f"160 searches by {job}", peer, text, _outcome(found[job] - found[peer])]
    gained = _row(tables["Digits within 25n evaluations"], "All")
    ours, theirs = gained["`quadratic-model`"], gained["SciPy's COBYQA"]
    text = f"{ours:.1f} digits, against {theirs:.1f}"
    yield ["25n evaluations by `quadratic-model`", "SciPy's COBYQA", text, _outcome(ours - theirs)]
    doubling = tables["CMA-ES on BBOB with doubling populations"]
    for budget in doubling.columns[1:]:
        ours, theirs = (round(row[budget], 2) for row in _rows(doubling))
        text = f"{ours:.0%} of the targets, against {theirs:.0%}"
        yield [f"CMA-ES on BBOB, {budget}", "the `cma` package", text, _outcome(ours - theirs)]


def _rows(table: Table) -> list[Row]:
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def _row(table: Table, *first_cells: str) -> Row:
    return next(r for r in _rows(table) if tuple(r.values())[: len(first_cells)] == first_cells)


def _span(ratios: list[float]) -> str:
    ends = (f"{float(f'{ratio:.2g}'):g}" for ratio in (min(ratios), max(ratios)))
    return " to ".join(dict.fromkeys(ends))


def _outcome(*margins: float) -> str:
    wins, loses = max(margins) > 0, min(margins) < 0
    return "mixed" if wins and loses else "win" if wins else "**loss**" if loses else "tie"
