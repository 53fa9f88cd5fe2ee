"""Run every benchmark and rewrite docs/benchmarks.md: python -m benchmarks [--python OTHER ...]"""

import argparse
import importlib
import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .report import file_name, write_report

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "docs" / "benchmarks"

SPEED = (
    "first_call",
    "batch_speed",
    "minimize_speed",
    "fits_speed",
    "interval_speed",
    "roots_speed",
    "search_speed",
    "multistart_scale",
    "pipelines",
    "constrained_speed",
    "control",
    "structure",
)
MODELLED = ("gpu_program",)
ACCURACY = (
    "everyday",
    "minimize_accuracy",
    "roots_accuracy",
    "fits_accuracy",
    "interval_coverage",
    "bbob",
    "global_search",
    "constrained_accuracy",
    "derivative_accuracy",
)
PACKAGES = ("jax", "scipy", "optimistix", "optax", "jaxopt", "evosax", "cma")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def commit() -> str:
    command = ["git", "rev-parse", "--short", "HEAD"]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()


def measure(name: str) -> None:
    """Run one benchmark in this process, and store its tables."""
    tables = [table._asdict() for table in importlib.import_module(f"benchmarks.{name}").tables()]
    backend = importlib.import_module("jax").default_backend()
    record = {
        "name": name,
        "commit": commit(),
        "tables": tables,
        "versions": {"python": platform.python_version()} | {p: version(p) for p in PACKAGES},
        "hardware": f"{processor()}, {os.cpu_count()} cores, {platform.system()}, {backend}",
    }
    RESULTS.mkdir(parents=True, exist_ok=True)
    (RESULTS / file_name(record)).write_text(as_json(record) + "\n")


def as_json(value: Any, indent: str = "") -> str:
    """With a line for each row, so that it can be read and compared."""
    inner = indent + "  "
    if isinstance(value, dict):
        lines = [f'{inner}"{key}": {as_json(part, inner)}' for key, part in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list | tuple):
        parts = [as_json(part, inner) for part in value]
        if any(part[0] in "[{" for part in parts):
            return f"[\n{inner}" + f",\n{inner}".join(parts) + f"\n{indent}]"
        return f"[{', '.join(parts)}]"
    value = value.item() if hasattr(value, "item") else value
    return json.dumps(
        float(f"{value:.4g}") if isinstance(value, float) else value, ensure_ascii=False
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "--python",
        nargs="+",
        default=[],
        help="other interpreters, to measure speed on their JAX too",
    )
    add(
        "--only",
        nargs="*",
        choices=SPEED + MODELLED + ACCURACY,
        help="rerun these, and keep the other results",
    )
    add("--measure", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.measure:
        return measure(flags.measure)
    for name in SPEED + MODELLED + ACCURACY if flags.only is None else flags.only:
        for python in [sys.executable, *(flags.python if name in SPEED else [])]:
            print(f"{name}, with {python}", flush=True)
            subprocess.run([python, "-m", "benchmarks", "--measure", name], cwd=ROOT, check=True)

    def stored(names: tuple[str, ...]) -> list[dict]:
        files = (file for name in names for file in sorted(RESULTS.glob(f"{name}-*.json")))
        return [json.loads(file.read_text()) for file in files]

    return write_report(stored(SPEED), stored(MODELLED), stored(ACCURACY), ROOT / "docs")


if __name__ == "__main__":
    main()
