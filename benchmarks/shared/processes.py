"""Other processes: another checkout's Python, and what a whole run of `diffaec cancel` costs."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

HERE = Path(__file__).parents[2]

# A child inherits its parent's peak memory, so a small process stands between this one and the command.
_MEASURE = """
import json, os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(json.dumps([usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)]))
sys.exit(bool(status))
"""


def release_of(checkout: Path) -> str:
    return "version " + run_in(checkout, "-c", "import diffaec; print(diffaec.__version__)").strip()


def run_in(checkout: Path, *arguments: object, under: Sequence[str] = ()) -> str:
    """What Python prints with these arguments, and with the package of that checkout, whose engine must be built."""
    command, environment = [*under, sys.executable, *map(str, arguments)], {"PYTHONPATH": ".", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=checkout, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise ValueError(f"the run in {checkout} failed: {done.stderr}")
    return done.stdout


def measure_cancel(mic: Path, far: Path, out: Path) -> tuple[dict[str, Any], float, float]:
    """Its report, its seconds of processor time, and its peak megabytes."""
    command = [sys.executable, "-m", "diffaec", "cancel", str(mic), str(far), "-o", str(out), "--json"]
    done = subprocess.run([sys.executable, "-c", _MEASURE, *command], capture_output=True, text=True)
    if done.returncode:
        raise ValueError(f"diffaec cancel failed: {done.stderr}")
    report, (seconds, megabytes) = map(json.loads, done.stdout.splitlines())
    return report, seconds, megabytes
