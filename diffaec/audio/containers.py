"""m4a, mp4, WebM, mkv and the other containers that FFmpeg reads, through PyAV."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from diffaec.errors import FileError
from diffaec.extras import optional

SUFFIXES = (
    ".m4a",
    ".mp4",
    ".mov",
    ".3gp",
    ".aac",
    ".webm",
    ".weba",
    ".mkv",
    ".mka",
    ".opus",
    ".caf",
    ".w64",
    ".rf64",
    ".wma",
    ".wmv",
    ".avi",
    ".flv",
    ".ts",
    ".amr",
    ".ac3",
    ".au",
    ".wv",
)
# Not playlists and the like, which would have FFmpeg open other files or the network.
_OPTIONS = {"format_whitelist": "mov,matroska,ogg,aac,caf,w64,wav,asf,avi,flv,mpegts,mpeg,amr,ac3,eac3,au,wv"}
JITTER = 0.03  # seconds by which a frame's timestamp may be off without a gap or overlap being meant
LONGEST_GAP = 3600


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    av = optional("av", "reading this kind of file")

    try:
        # By descriptor, since PyAV cannot take a name that is not UTF-8.
        with (
            open(path, "rb") as file,
            open(file.fileno(), "rb", closefd=False) as nameless,
            av.open(nameless, "r", options=_OPTIONS, metadata_errors="ignore") as container,
        ):
            yield container
    except av.error.FFmpegError as error:
        raise FileError(path, f"is truncated or damaged: {error.strerror}") from error


def probe(path: Path) -> list[tuple[int, int, float]] | None:
    """The rate, the channels and about the seconds of each audio track; None if FFmpeg does not know the file."""
    try:
        with _open(path) as container:
            codecs = [stream.codec_context for stream in container.streams.audio]
            seconds = max(0, container.duration or 0) / 1e6
            return [(codec.sample_rate, codec.channels, seconds) if codec else (0, 0, 0) for codec in codecs]
    except FileError:
        return None


def decode(path: Path, track: int, rate: int, frames: int) -> Iterator[np.ndarray]:
    """Chunks (frames, channels) from the file's own start: a track that begins late or pauses gets silence."""
    held: list[np.ndarray] = []
    count = 0
    for piece in _on_the_timeline(path, track, rate):
        held.append(piece)
        count += len(piece)
        if count >= frames:
            yield np.concatenate(held)
            held, count = [], 0
    if count:
        yield np.concatenate(held)


def _on_the_timeline(path: Path, track: int, rate: int) -> Iterator[np.ndarray]:
    av = optional("av", "reading this kind of file")

    with _open(path) as container:
        stream, done = container.streams.audio[track], 0
        # What lies before zero is the codec's own delay.
        origin = max(0, container.start_time or 0) / av.time_base
        layout, converter, source = stream.codec_context.layout, None, None
        for frame in container.decode(stream):
            due = done if frame.time is None else round((frame.time - origin) * rate)
            if source != (source := (frame.format.name, frame.layout.name, frame.sample_rate)):
                converter = av.AudioResampler("fltp", layout, rate)
            assert converter is not None
            frame.pts = None
            for converted in converter.resample(frame):
                samples, late = converted.to_ndarray().T, due - done
                if late > LONGEST_GAP * rate:
                    raise FileError(path, f"is damaged: its timestamps jump by {late / rate:.0f} s")
                if abs(late) > (JITTER if done else 0.0015) * rate:  # Matroska counts in milliseconds
                    for start in range(0, late, rate):
                        yield np.zeros((min(rate, late - start), samples.shape[1]), np.float32)
                    samples, done = samples[max(0, -late) :], done + max(0, late)
                yield samples
                due = done = done + len(samples)
