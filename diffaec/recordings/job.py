"""What `diffaec cancel` does to one call, as a function."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from diffaec.audio.pcm import Pcm
from diffaec.audio.tracks import Track
from diffaec.errors import FileError, PathName
from diffaec.live.choice import as_engine
from diffaec.live.engine import Linear
from diffaec.recordings.cleaning import clean
from diffaec.recordings.report import Report
from diffaec.storage.files import protect


def cancel(
    mic: PathName,
    far: PathName | None,
    output: PathName,
    *,
    model: Any = "default",
    plot: PathName | None = None,
    mic_channels: Sequence[int] | None = None,
    far_channels: Sequence[int] | None = None,
    mic_track: int | None = None,
    far_track: int | None = None,
    pcm: Pcm | None = None,
    shift_ms: float | None = None,
    causal: bool = False,
    linear: bool = False,
    comfort_noise: bool = True,
    noise_reduction_db: float | None = None,
) -> Report:
    """Write the recording `mic` without the echo of `far` to `output`, and say what happened.

    `far` is None if both are tracks or channels of one file. `model` is a name, a path, a `Canceller` or a
    `Cascade`. The other arguments are the command's options, which docs/files.md explains. Raises `FileError`, and
    then writes nothing.
    """
    if shift_ms is not None and not (math.isfinite(shift_ms) and abs(shift_ms) < 1e9):
        raise ValueError(f"shift_ms must be a number of milliseconds, got {shift_ms!r}")
    heard = Track.open(Path(mic), mic_channels, mic_track or 0, pcm)
    if far is None and None in (mic_channels, far_channels) and (mic_track or 0) == (far_track or 0):
        raise FileError(
            mic, "needs a FAR file, or both --mic-channel and --far-channel, or --mic-track and --far-track"
        )
    played = Track.open(Path(far or mic), far_channels, far_track or 0, pcm)
    picture = Path(plot) if plot else None
    protect([heard.path, played.path, *([Path(model)] if isinstance(model, str | Path) else [])], Path(output), picture)
    model, network = model.in_two_stages() if hasattr(model, "in_two_stages") else (model, None)
    engine: Any = as_engine(model, comfort_noise)
    engine = Linear(engine) if linear or network else engine
    if noise_reduction_db is not None:
        engine.set_noise_reduction(noise_reduction_db)
    return clean(engine, heard, played, Path(output), picture, shift_ms, causal, None if linear else network)
