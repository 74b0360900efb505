"""Writing audio files in chunks, whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import soundfile

from diffaec.audio import containers
from diffaec.audio.tracks import CHUNK, Track
from diffaec.errors import FileError
from diffaec.storage.files import atomic_write, check_replaceable

FORMATS = {
    ".wav": "WAV",
    ".flac": "FLAC",
    ".ogg": "OGG",
    ".oga": "OGG",
    ".mp3": "MP3",
    ".aif": "AIFF",
    ".aiff": "AIFF",
}
LARGEST_WAV = 0xFFFF0000  # bytes
PLAIN_SUBTYPES = ("PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")


class Writer:
    """Appends samples (frames, channels) to a file, clipped at full scale unless the file holds floats."""

    def __init__(self, file: soundfile.SoundFile) -> None:
        self._file = file
        self.clipped = 0

    def write(self, samples: np.ndarray) -> None:
        if self._file.subtype not in ("FLOAT", "DOUBLE"):
            self.clipped += int((np.abs(samples) > 1).sum())
            samples = samples.clip(-1, 1)
        for start in range(0, len(samples), CHUNK):  # the Vorbis encoder overflows its stack on long writes
            self._file.write(samples[start : start + CHUNK])


def _encoding(path: Path, like: Track) -> tuple[str, str]:
    """The format that the name asks for, or else the microphone's; and its sample type where that fits."""
    container = FORMATS.get(path.suffix.lower(), like.format)
    if path.suffix.lower() in containers.SUFFIXES and path.suffix.lower() not in (".caf", ".w64", ".rf64", ".au"):
        raise FileError(path, f"cannot be written in that format; name it {', '.join(FORMATS)}")
    wanted = [like.subtype, "PCM_24"] if like.subtype in PLAIN_SUBTYPES else []
    fitting = [subtype for subtype in wanted if soundfile.check_format(container, subtype)]
    return container, fitting[0] if fitting else soundfile.default_subtype(container)


def check_output(path: Path, like: Track) -> None:
    """Raise before the work, and not after it, for a name that cannot be written."""
    _encoding(path, like)
    check_replaceable(path)


@contextmanager
def write_like(path: Path, like: Track, frames: int = 0) -> Iterator[Writer]:
    """A writer with the rate and channels of `like`, for about `frames`. The file appears only when whole."""
    container, subtype = _encoding(path, like)
    if frames * len(like.channels) * {"PCM_16": 2, "PCM_24": 3, "DOUBLE": 8}.get(subtype, 4) > LARGEST_WAV:
        if container == "AIFF":
            raise FileError(path, "would be over the 4 GB that AIFF can hold; name it .wav or .flac")
        container = "RF64" if container in ("WAV", "WAVEX") else container  # WAV's 64-bit form
    with atomic_write(path) as temporary:
        name = os.fsencode(temporary) if os.name == "posix" else temporary  # it need not be UTF-8
        try:
            with soundfile.SoundFile(name, "w", like.rate, len(like.channels), subtype, format=container) as file:
                yield Writer(file)
        except (soundfile.LibsndfileError, AssertionError) as error:  # soundfile asserts that all was written
            cause = getattr(error, "error_string", "the disk may be full")
            raise FileError(
                path,
                f"cannot be written as {container} with {len(like.channels)} channels at {like.rate} Hz: {cause}",
            ) from error
