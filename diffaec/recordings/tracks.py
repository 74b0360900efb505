"""Reading audio files in chunks, with one-line errors."""

import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soundfile

from diffaec.config import RATES
from diffaec.errors import FileError
from diffaec.recordings import containers, pcm
from diffaec.recordings.pcm import Pcm
from diffaec.storage.files import check_readable

MOST_CHANNELS = 32
LOUDEST = 1e5  # of a float sample; some programs store 16-bit values unscaled
CHUNK = 1 << 15  # frames
UNKNOWN_LENGTH = 1 << 40
SIGNATURES = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"FORM")
HEADERLESS = "give --raw-rate and --raw-format, such as 48000 and s16le, and --raw-channels if it is not mono"


class _Unknown(FileError):
    """libsndfile does not know the format."""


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
        raise _Unknown(path, f"cannot be read as audio: {error.error_string}") from error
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
    source: Pcm | int | None = None  # how to read it, if not with libsndfile: as bare samples, or FFmpeg's track

    @classmethod
    def open(cls, path: Path, channels: Sequence[int] | None = None, index: int = 0, raw: Pcm | None = None) -> "Track":
        """Audio track `index` of a file of any kind; `raw` says how to read one that has no header."""
        whole = cls._whole(path, index, raw)
        count = len(whole.channels)
        if not RATES[0] <= whole.rate <= RATES[1]:
            raise FileError(path, f"has a sample rate of {whole.rate} Hz; the limits are {RATES[0]} to {RATES[1]} Hz")
        if count > MOST_CHANNELS:
            raise FileError(path, f"has {count} channels; the limit is {MOST_CHANNELS}")
        if whole.declared_frames == 0:
            raise FileError(path, "is empty: it has a header but no samples")
        chosen = whole.channels if channels is None else tuple(channels)
        if not chosen or not 0 <= min(chosen) <= max(chosen) < count:
            raise FileError(path, f"has no channel {max(chosen, default=None)}: it has {count}, counted from 0")
        return replace(whole, channels=chosen)

    @classmethod
    def _whole(cls, path: Path, index: int, raw: Pcm | None) -> "Track":
        check_readable(path)
        with open(path, "rb") as file:
            signed = file.read(4) in SIGNATURES
        bare = pcm.unfinished_wav(path)
        if not signed and path.suffix.lower() in pcm.SUFFIXES:  # by content, samples may pass for MP3
            if raw is None:
                raise FileError(path, f"has no header: {HEADERLESS}")
            bare = raw
        if bare is None and index == 0:
            try:
                return cls._by_libsndfile(path)
            except _Unknown:
                pass
        tracks = None if bare else containers.probe(path)
        bare = bare or (raw if tracks is None and not signed else None)
        if index and (bare or tracks is None):
            raise FileError(path, f"has no audio track {index}: only containers such as mkv and mp4 have several")
        if bare:
            return cls(path, tuple(range(bare.channels)), bare.rate, "WAV", bare.subtype, bare.frames(path), bare)
        if tracks is None:
            kinds = "is not WAV, FLAC, Ogg, AIFF, MP3 or a container that FFmpeg reads, or its header is damaged"
            raise FileError(path, kinds if signed else f"{kinds}; if it has none, {HEADERLESS}")
        if not 0 <= index < len(tracks):
            raise FileError(path, f"has no audio track {index}: it has {len(tracks)}, counted from 0")
        rate, count = tracks[index]
        return cls(path, tuple(range(count)), rate, "WAV", "PCM_24", None, index)

    @classmethod
    def _by_libsndfile(cls, path: Path) -> "Track":
        with _open(path) as file:
            if _cut_short(file, path):
                raise FileError(path, "is truncated: it ends before its header says it should")
            frames = file.frames if _declares_length(file, path) else None
            return cls(path, tuple(range(file.channels)), file.samplerate, file.format, file.subtype, frames)

    def _decoded(self) -> Iterator[np.ndarray]:
        if isinstance(self.source, Pcm):
            yield from self.source.chunks(self.path, CHUNK)
        elif self.source is not None:
            yield from containers.decode(self.path, self.source, self.rate, CHUNK)
        else:
            with _open(self.path) as file:
                # Between reads soundfile seeks to where it already is, which restarts an MP3 decoder with a click.
                file.seekable = lambda: False
                while True:
                    with _quiet():
                        chunk = file.read(CHUNK, dtype="float32", always_2d=True)
                    if not len(chunk):
                        return
                    yield chunk

    def chunks(self) -> Iterator[np.ndarray]:
        """The samples (frames, channels) in float32, from start to end."""
        done = 0
        try:
            for whole in self._decoded():
                chunk = whole[:, self.channels]
                if not np.abs(chunk).max() <= LOUDEST:
                    when = (done + (~(np.abs(chunk) <= LOUDEST)).any(-1).argmax()) / self.rate
                    raise FileError(
                        self.path, f"holds NaN, infinite or absurdly large samples, the first at {when:.2f} s"
                    )
                done += len(chunk)
                yield chunk
        except soundfile.LibsndfileError as error:
            raise FileError(
                self.path, f"is truncated or damaged after {done / self.rate:.1f} s: {error.error_string}"
            ) from error
        except OSError as error:
            raise FileError(self.path, f"cannot be read: {error.strerror}") from error
        if done < (self.declared_frames or 1):
            raise FileError(
                self.path, f"is truncated: it ends after {done / self.rate:.1f} s, before its header says it should"
            )
