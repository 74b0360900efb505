"""Recorded calls, named for their scenario as in the AEC Challenge."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.shared.peers import BATCH, System
from diffaec.errors import FileError
from diffaec.recordings.pairing import find_pairs
from diffaec.scenes.corpus import read_audio

TALK_TYPES = {"farend_singletalk": "st", "doubletalk": "dt", "nearend_singletalk": "nst"}


@dataclass(frozen=True)
class Call:
    name: str
    talk_type: str
    mic: np.ndarray
    far: np.ndarray  # cut or padded to the microphone's length


def read_calls(data: Path, split: str) -> list[Call]:
    """From `data/real/SPLIT`, or else from anywhere under `data`, as in a copy of the AEC Challenge."""
    folder = data / "real" / split if (data / "real").is_dir() else data
    if not folder.is_dir():
        raise FileError(folder, "is not a folder")
    pairs, problems = find_pairs(folder)
    calls = []
    for pair in pairs:
        path = str(folder.name / pair.name).replace("-", "_")
        scenario = max(TALK_TYPES, key=path.rfind)
        if scenario in path:
            mic, far = read_audio(pair.mic), read_audio(pair.far)
            calls.append(Call(str(pair.name), TALK_TYPES[scenario], mic, np.pad(far, (0, len(mic)))[: len(mic)]))
    if not calls:
        raise FileError(folder, f"holds no _mic and _lpb pairs named for a scenario ({', '.join(TALK_TYPES)})")
    if problems or len(calls) < len(pairs):
        print(
            f"left out: {len(problems)} unpaired files, {len(pairs) - len(calls)} calls of no scenario",
            file=sys.stderr,
        )
    return sorted(calls, key=lambda call: len(call.mic))


def process(system: System, calls: Sequence[Call]) -> Iterator[np.ndarray]:
    """Each call whole and from a cold start. Calls of like length share a batch, padded at their ends."""
    while calls:
        count = sum(len(call.mic) <= 1.5 * len(calls[0].mic) for call in calls[:BATCH])
        batch, calls = calls[:count], calls[count:]
        longest = max(len(call.mic) for call in batch)
        mics = np.stack([np.pad(call.mic, (0, longest - len(call.mic))) for call in batch])
        fars = np.stack([np.pad(call.far, (0, longest - len(call.far))) for call in batch])
        yield from (near[: len(call.mic)] for near, call in zip(system(mics, fars), batch, strict=True))
