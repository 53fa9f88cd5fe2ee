"""Multi-start across two processes, in a network namespace that holds loopback alone."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

# The collectives listen on the address of the host's name, so that must be loopback too.
ISOLATED = ["unshare", "-nu", "sh", "-c", 'ip link set lo up && hostname localhost && "$@"', "sh"]
BOTH = (
    'timeout 240 "$0" "$1" 1 "$2" & timeout 240 "$0" "$1" 0 "$2"; first=$?; wait $! && exit $first'
)


def test_two_processes_get_the_runs_of_one(tmp_path):
    for program in ("unshare", "ip", "hostname", "timeout"):
        if shutil.which(program) is None:
            pytest.skip(f"{program} is not installed")
    probe = subprocess.run([*ISOLATED, "true"], capture_output=True, text=True)
    if probe.returncode:
        pytest.skip(f"network namespaces are not available: {probe.stderr.strip()}")

    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    worker = Path(__file__).with_name("two_hosts.py")
    finished = subprocess.run(
        [*ISOLATED, "sh", "-c", BOTH, sys.executable, worker, tmp_path],
        env=env | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
    first, second = (json.loads((tmp_path / f"{i}.json").read_text()) for i in range(2))
    assert first["processes"] == 2
    assert first["shared"] == second["shared"]
    np.testing.assert_allclose(first["shared"]["x"], first["alone"]["x"], atol=1e-7)
    assert sum(first["shared"]["counts"]) == 7
