"""Reading audio files in chunks, with one-line errors."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

from diffaec.errors import FileError
from diffaec.storage.files import check_readable

RATES = (8000, 96000)
MOST_CHANNELS = 32
LOUDEST = 1e5  # of a float sample; some programs store 16-bit values unscaled
CHUNK = 1 << 15  # frames
UNKNOWN_LENGTH = 1 << 40


@contextmanager
def _quiet() -> Iterator[None]:
    """The MP3 decoder writes its complaints straight to standard error; we report them ourselves."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


@contextmanager
def _open(path: Path) -> Iterator[soundfile.SoundFile]:
    check_readable(path)
    try:
        with _quiet():  # by descriptor, so that the content and not the name decides the format
            file = soundfile.SoundFile(os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0)))
    except soundfile.LibsndfileError as error:
        raise FileError(
            path, f"is not WAV, FLAC, Ogg, AIFF or MP3 audio, or its header is damaged: {error.error_string}"
        ) from error
    with file:
        yield file


def _cut_short(file: soundfile.SoundFile, path: Path) -> bool:
    """libsndfile reads what there is of a truncated WAV, AIFF or Ogg file, and only notes the fact."""
    if file.format == "OGG":
        with open(path, "rb") as raw:
            raw.seek(max(0, path.stat().st_size - (1 << 16)))
            tail = raw.read()
        page = tail[tail.rfind(b"OggS\0") :]
        return len(page) < 27 or not page[5] & 4 or len(page) < 27 + page[26] + sum(page[27 : 27 + page[26]])
    sizes = re.search(r"(?:data|SSND) : (\d+) \(should be (\d+)\)", file.extra_info)
    # A program that writes to a pipe cannot know the size, and claims one near 2 or 4 GB.
    return sizes is not None and int(sizes[2]) + 1 < int(sizes[1]) < 0x7F000000


def _declares_length(file: soundfile.SoundFile, path: Path) -> bool:
    """An MP3 file without a Xing header has only an estimate of its length."""
    if file.format != "MP3":
        return file.frames < UNKNOWN_LENGTH
    with open(path, "rb") as raw:
        head = raw.read(10)
        raw.seek(10 + sum(byte << 7 * (3 - i) for i, byte in enumerate(head[6:])) if head[:3] == b"ID3" else 0)
        return re.search(b"Xing|Info", raw.read(64)) is not None


@dataclass(frozen=True)
class Track:
    """Some channels of an audio file. Its header has been checked; its samples are, as they are read."""

    path: Path
    channels: tuple[int, ...]
    rate: int
    format: str
    subtype: str
    declared_frames: int | None

    @classmethod
    def open(cls, path: Path, channels: Sequence[int] | None = None) -> "Track":
        with _open(path) as file:
            if not RATES[0] <= file.samplerate <= RATES[1]:
                raise FileError(
                    path,
                    f"has a sample rate of {file.samplerate} Hz; the limits are {RATES[0]} to {RATES[1]} Hz",
                )
            if file.channels > MOST_CHANNELS:
                raise FileError(path, f"has {file.channels} channels; the limit is {MOST_CHANNELS}")
            if _cut_short(file, path):
                raise FileError(path, "is truncated: it ends before its header says it should")
            if file.frames == 0:
                raise FileError(path, "is empty: it has a header but no samples")
            chosen = tuple(range(file.channels) if channels is None else channels)
            if max(chosen) >= file.channels:
                raise FileError(path, f"has no channel {max(chosen)}: it has {file.channels}, counted from 0")
            frames = file.frames if _declares_length(file, path) else None
            return cls(path, chosen, file.samplerate, file.format, file.subtype, frames)

    def chunks(self) -> Iterator[np.ndarray]:
        """The samples (frames, channels) in float32, from start to end."""
        done = 0
        with _open(self.path) as file:
            # Between reads soundfile seeks to where it already is, which restarts an MP3 decoder with a click.
            file.seekable = lambda: False
            while True:
                try:
                    with _quiet():
                        chunk = file.read(CHUNK, dtype="float32", always_2d=True)[:, self.channels]
                except soundfile.LibsndfileError as error:
                    raise FileError(
                        self.path,
                        f"is truncated or damaged after {done / self.rate:.1f} s: {error.error_string}",
                    ) from error
                if not len(chunk):
                    break
                bad = ~(np.abs(chunk) <= LOUDEST).all(-1)
                if bad.any():
                    when = (done + bad.argmax()) / self.rate
                    raise FileError(
                        self.path, f"holds NaN, infinite or absurdly large samples, the first at {when:.2f} s"
                    )
                done += len(chunk)
                yield chunk
        if done < (self.declared_frames or 1):
            raise FileError(
                self.path,
                f"is truncated: it ends after {done / self.rate:.1f} s, before its header says it should",
            )
