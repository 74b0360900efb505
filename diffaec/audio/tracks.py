"""Reading audio files in chunks, with one-line errors."""

import os
import re
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import soundfile

from diffaec.audio import containers, pcm
from diffaec.audio.pcm import Pcm
from diffaec.config import RATES
from diffaec.errors import FileError
from diffaec.storage.files import check_readable

MOST_CHANNELS = 32
LOUDEST = 1e5  # of a float sample; some programs store 16-bit values unscaled
CHUNK = 1 << 15  # frames
UNKNOWN_LENGTH = 1 << 40
SIGNATURES = (b"RIFF", b"RF64", b"fLaC", b"OggS", b"FORM")
HEADERLESS = "give --raw-rate and --raw-format, such as 48000 and s16le, and --raw-channels if it is not mono"


class _Unknown(FileError):
    """libsndfile does not know the format."""


class _Quiet:
    """The MP3 decoder writes its complaints straight to standard error; we report them ourselves.

    All threads share that descriptor, so the first to enter diverts it, and the last to leave restores it.
    """

    def __init__(self) -> None:
        self._lock, self._inside, self._saved = threading.Lock(), 0, -1

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                with suppress(OSError, AttributeError), open(os.devnull, "wb") as nowhere:  # there may be no stderr
                    sys.stderr.flush()
                    self._saved = os.dup(2)
                    os.dup2(nowhere.fileno(), 2)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside and self._saved >= 0:
                os.dup2(self._saved, 2)
                os.close(self._saved)
                self._saved = -1


_QUIET = _Quiet()


def _quiet(may_be_mp3: bool) -> AbstractContextManager[None]:
    return _QUIET if may_be_mp3 else nullcontext()


@contextmanager
def _open(path: Path, may_be_mp3: bool) -> Iterator[soundfile.SoundFile]:
    try:
        with _quiet(may_be_mp3):  # by descriptor, so that the content and not the name decides the format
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
    channels: Sequence[int]
    rate: int
    format: str
    subtype: str
    declared_frames: int | None
    source: Pcm | int | None = None  # how to read it, if not with libsndfile: as bare samples, or FFmpeg's track
    expected_frames: int = 0  # an estimate where none are declared; 0 if there is none

    @classmethod
    def open(
        cls,
        path: Path,
        channels: Sequence[int] | None = None,
        index: int = 0,
        raw: Pcm | None = None,
        rates: tuple[int, int] = RATES,
        most_channels: int = MOST_CHANNELS,
    ) -> "Track":
        """Audio track `index` of a file of any kind; `raw` says how to read one that has no header."""
        whole = cls._whole(path, index, raw)
        count = len(whole.channels)
        if not rates[0] <= whole.rate <= rates[1]:
            raise FileError(path, f"has a sample rate of {whole.rate} Hz; the limits are {rates[0]} to {rates[1]} Hz")
        if count > most_channels:
            raise FileError(path, f"has {count} channels; the limit is {most_channels}")
        if whole.declared_frames == 0:
            raise FileError(path, "is empty: it has a header but no samples")
        chosen = tuple(whole.channels if channels is None else channels)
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
                return cls._by_libsndfile(path, not signed)
            except _Unknown:
                pass
        tracks = None if bare else containers.probe(path)
        bare = bare or (raw if tracks is None and not signed else None)
        if index and (bare or tracks is None):
            raise FileError(path, f"has no audio track {index}: only containers such as mkv and mp4 have several")
        if bare:
            frames = bare.frames(path)
            return cls(path, range(bare.channels), bare.rate, "WAV", bare.subtype, frames, bare, frames)
        if tracks is None:
            kinds = "is not WAV, FLAC, Ogg, AIFF, MP3 or a container that FFmpeg reads, or its header is damaged"
            raise FileError(path, kinds if signed else f"{kinds}; if it has none, {HEADERLESS}")
        if not 0 <= index < len(tracks):
            raise FileError(path, f"has no audio track {index}: it has {len(tracks)}, counted from 0")
        rate, count, seconds = tracks[index]
        return cls(path, range(count), rate, "WAV", "PCM_24", None, index, int(seconds * rate))

    @classmethod
    def _by_libsndfile(cls, path: Path, may_be_mp3: bool) -> "Track":
        with _open(path, may_be_mp3) as file:
            if _cut_short(file, path):
                raise FileError(path, "is truncated: it ends before its header says it should")
            frames = file.frames if _declares_length(file, path) else None
            expected = file.frames if file.frames < UNKNOWN_LENGTH else 0
            return cls(path, range(file.channels), file.samplerate, file.format, file.subtype, frames, None, expected)

    def _decoded(self, start: int, size: int) -> Iterator[np.ndarray]:
        if isinstance(self.source, Pcm):
            skipped = start * self.source.width * self.source.channels
            yield from replace(self.source, start=self.source.start + skipped).chunks(self.path, size)
        elif self.source is not None:
            yield from containers.decode(self.path, self.source, self.rate, size)
        else:
            is_mp3 = self.subtype.startswith("MPEG")
            with _open(self.path, is_mp3) as file:
                if start:
                    with _quiet(is_mp3):
                        file.seek(start)
                # Between reads soundfile seeks to where it already is, which restarts an MP3 decoder with a click.
                file.seekable = lambda: False
                while True:
                    with _quiet(is_mp3):
                        chunk = file.read(size, dtype="float32", always_2d=True)
                    if not len(chunk):
                        return
                    yield chunk

    def read(self, start: int = 0, count: int | None = None) -> np.ndarray:
        """The samples (frames, channels) from `start`: `count` of them, or as many as there are."""
        first = min(start, self.declared_frames or 0)  # only a file that knows its length can be sought in
        pieces, wanted = (
            [np.zeros((0, len(self.channels)), np.float32)],
            None if count is None else start - first + count,
        )
        have = 0
        for chunk in self.chunks(first, min(wanted or CHUNK, 8 * CHUNK)):
            pieces.append(chunk)
            have += len(chunk)
            if wanted is not None and have >= wanted:
                break
        return np.concatenate(pieces)[start - first : wanted]

    def chunks(self, start: int = 0, size: int = CHUNK) -> Iterator[np.ndarray]:
        """The samples (frames, channels) in float32, to the end."""
        done = start
        try:
            for whole in self._decoded(start, size):
                chunk = whole[:, self.channels]
                if not np.abs(chunk).max() <= LOUDEST:
                    when = (done + (~(np.abs(chunk) <= LOUDEST)).any(-1).argmax()) / self.rate
                    raise FileError(
                        self.path, f"holds NaN, infinite or absurdly large samples, the first at {when:.2f} s"
                    )
                done += len(chunk)
                yield chunk
        except soundfile.LibsndfileError as error:
            place = f"{'before' if done == start > 0 else 'after'} {done / self.rate:.1f} s"
            raise FileError(self.path, f"is truncated or damaged {place}: {error.error_string}") from error
        except OSError as error:
            raise FileError(self.path, f"cannot be read: {error.strerror}") from error
        if done < (self.declared_frames or 1):
            raise FileError(
                self.path, f"is truncated: it ends after {done / self.rate:.1f} s, before its header says it should"
            )
