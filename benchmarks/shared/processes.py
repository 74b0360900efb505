"""What a whole run of `diffaec cancel` costs."""

import json
import subprocess
import sys
from pathlib import Path
from typing import Any

# A child inherits its parent's peak memory, so a small process stands between this one and the command.
_MEASURE = """
import json, os, subprocess, sys
_, status, usage = os.wait4(subprocess.Popen(sys.argv[1:]).pid, 0)
print(json.dumps([usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)]))
sys.exit(bool(status))
"""


def measure_cancel(mic: Path, far: Path, out: Path) -> tuple[dict[str, Any], float, float]:
    """Its report, its seconds of processor time, and its peak megabytes."""
    command = [sys.executable, "-m", "diffaec", "cancel", str(mic), str(far), "-o", str(out), "--json"]
    done = subprocess.run([sys.executable, "-c", _MEASURE, *command], capture_output=True, text=True)
    if done.returncode:
        raise ValueError(f"diffaec cancel failed: {done.stderr}")
    report, (seconds, megabytes) = map(json.loads, done.stdout.splitlines())
    return report, seconds, megabytes
