"""The real calls of a data folder, or of a copy of the AEC Challenge."""

import sys
from pathlib import Path

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.calls import SCENARIOS
from diffaec.errors import FileError
from diffaec.evaluation.calls import Call, call_set


def read_calls(data: Path, split: str, rate: int = SAMPLE_RATE) -> list[Call]:
    """The shortest first, from `data/real/SPLIT`, or else from anywhere under `data`."""
    folder = data / "real" / split if (data / "real").is_dir() else data
    found = call_set(folder, rate=rate)
    calls = [call for read in found.readers if (call := read()).scenario]
    if not calls:
        raise FileError(folder, f"holds no _mic and _lpb pairs named for a scenario ({', '.join(SCENARIOS)})")
    if found.skipped or len(calls) < len(found.readers):
        print(
            f"left out: {len(found.skipped)} files, {len(found.readers) - len(calls)} calls of no scenario",
            file=sys.stderr,
        )
    return sorted(calls, key=lambda call: len(call.mic))
