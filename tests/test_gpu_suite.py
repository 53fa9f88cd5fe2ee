"""The suite for a real GPU, on the CPU and at a small size."""

import json
import subprocess
import sys
from pathlib import Path

from benchmarks.gpu_jobs import TIMED
from benchmarks.gpu_suite import ANSWERS

# As a user runs it, but with less optimising, and without the peers that it must not need.
RUN = """
import sys, jax
sys.modules.update(jaxopt=None, matplotlib=None, diffrax=None)
jax.config.update("jax_disable_most_optimizations", True)
from benchmarks.gpu_suite import main
sys.exit(main())
"""


def rows_of(file, *flags):
    command = [sys.executable, "-c", RUN, file, "--lanes", "8", *flags]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return [json.loads(line) for line in file.read_text().splitlines()]


def test_every_answer_is_right_and_every_batch_is_timed(tmp_path):
    rows = rows_of(tmp_path / "rows.jsonl", "--parts", "answers", "times", "--seconds", "inf")
    assert [row["passed"] for row in rows if row["part"] == "answers"] == [True] * 2 * len(ANSWERS)
    times = {row["job"]: row for row in rows if row["part"] == "times"}
    assert list(times) == list(TIMED)
    for job in ("bfgs", "fit"):
        assert abs(times[job]["ours"]["median_f"] - times[job]["optimistix"]["median_f"]) < 1e-9


def test_rows_that_would_begin_too_late_are_marked(tmp_path):
    rows = rows_of(tmp_path / "rows.jsonl", "--seconds", "0")
    assert len(rows) == 2 * len(ANSWERS) + 2 * len(TIMED) and all(row["skipped"] for row in rows)
