"""Folders of speech, room responses, noise and music, read on demand."""

import copy
import re
import zlib
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import soundfile
import soxr

from diffaec.config import SAMPLE_RATE
from diffaec.errors import FileError
from diffaec.storage.files import check_readable

SUFFIXES = {".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff"}
SPLIT_FOLDERS = {"train": r"train(-.*)?", "valid": r"(valid|dev)(-.*)?", "test": r"test(-.*)?"}
CACHE_BYTES = 1 << 30
ROOM_SAMPLES = 3 * SAMPLE_RATE // 2
LEAD_SAMPLES = 48  # of a room response, kept ahead of its peak


@contextmanager
def _open(path: Path) -> Iterator[soundfile.SoundFile]:
    check_readable(path)
    try:
        with soundfile.SoundFile(path) as file:
            yield file
    except soundfile.LibsndfileError as error:
        raise FileError(path, f"cannot be read as audio: {error.error_string}") from error


def check_audio(path: Path) -> float:
    """The file's seconds. Reads the header and the end, which finds foreign and truncated files without decoding."""
    with _open(path) as file:
        if 0 < file.frames < 1 << 40:
            file.seek(max(0, file.frames - 16))
        if not 0 < file.frames < 1 << 40 or len(file.read(16)) == 0:
            raise FileError(path, "holds no audio, or is truncated")
        stores_floats, seconds = file.subtype in ("FLOAT", "DOUBLE"), file.frames / file.samplerate
    if stores_floats:
        read_audio(path)
    return seconds


def read_audio(path: Path) -> np.ndarray:
    """The first channel, at 16 kHz."""
    with _open(path) as file:
        samples, rate = file.read(dtype="float32", always_2d=True)[:, 0], file.samplerate
    if not np.isfinite(samples).all():
        raise FileError(path, "holds NaN or infinite samples")
    return samples if rate == SAMPLE_RATE else soxr.resample(samples, rate, SAMPLE_RATE)


def _group_of(path: Path, root: Path) -> str:
    """The speaker or room: from a LibriSpeech name, else the first folder, else the file itself."""
    librispeech = re.fullmatch(r"(\d+)-\d+-\d+", path.stem)
    return librispeech[1] if librispeech else path.relative_to(root).parts[0]


def _find_groups(root: Path) -> dict[str, list[Path]]:
    groups: dict[str, list[Path]] = {}
    for path in sorted(root.glob("*/**/*")) + sorted(root.glob("*")):
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and not path.is_dir():
            groups.setdefault(_group_of(path, root), []).append(path)
    return groups


def find_split(folder: Path, split: str) -> list[list[Path]]:
    """The audio files of one split, grouped by speaker or room.

    Folders named for a split are believed. A folder without them is split by group: a tenth each to
    `valid` and `test`. One with no `valid` folder gives up a tenth of `train`.
    """
    if not folder.is_dir():
        raise FileError(folder, "is not a folder")
    named = {
        name: sorted(sub for sub in folder.iterdir() if sub.is_dir() and re.fullmatch(pattern, sub.name))
        for name, pattern in SPLIT_FOLDERS.items()
    }
    if not any(named.values()):
        roots, held_out = [folder], ["valid", "test"]
    elif not named["valid"] and split != "test":
        roots, held_out = named["train"], ["valid"]
    else:
        roots, held_out = named[split], []
    groups = [group for root in roots for group in _find_groups(root).items()]
    if not groups:
        raise FileError(folder, f"holds no audio files for the {split} split")
    if held_out:
        if len(groups) <= len(held_out):
            raise FileError(folder, f"needs at least {len(held_out) + 1} speakers, rooms or files to be split")
        groups.sort(key=lambda group: zlib.crc32(group[0].encode()))
        share = max(1, len(groups) // 10)
        start = share * (held_out.index(split) if split in held_out else len(held_out))
        groups = groups[start : start + share] if split in held_out else groups[start:]
    return [paths for _, paths in groups]


class Recordings:
    """Speech, noise or music. Files are decoded on first use, and the most recent are kept."""

    def __init__(self, folder: Path, split: str) -> None:
        self.groups = find_split(folder, split)
        self._cache: OrderedDict[Path, np.ndarray] = OrderedDict()
        self._cached_bytes = 0
        self.seconds = np.array([sum(map(check_audio, group)) for group in self.groups])

    def read(self, path: Path) -> np.ndarray:
        if path not in self._cache:
            samples = read_audio(path)
            self._cache[path] = (samples * (32767 / max(1.0, np.abs(samples).max()))).round().astype(np.int16)
            self._cached_bytes += self._cache[path].nbytes
        self._cache.move_to_end(path)
        while self._cached_bytes > CACHE_BYTES and len(self._cache) > 1:
            self._cached_bytes -= self._cache.popitem(last=False)[1].nbytes
        return self._cache[path]

    def pick(self, rng: np.random.Generator, count: int) -> list[int]:
        """`count` groups, all different if there are that many."""
        return rng.choice(len(self.groups), count, replace=count > len(self.groups)).tolist()

    def pick_by_length(self, rng: np.random.Generator, count: int) -> list[int]:
        """`count` groups, each as likely as it is long: for folders in which a group may be a whole language."""
        return rng.choice(len(self.groups), count, p=self.seconds / self.seconds.sum()).tolist()

    def excerpt(self, rng: np.random.Generator, group: int, samples: int) -> np.ndarray:
        """`samples` of one group, from a random start, going on into others of its files as needed."""
        paths, pieces, missing = self.groups[group], list[np.ndarray](), samples
        while missing > 0:
            audio = self.read(paths[rng.integers(len(paths))])
            start = 0 if pieces else rng.integers(len(audio))
            pieces.append(audio[start : start + missing])
            missing -= len(pieces[-1])
        return np.concatenate(pieces).astype(np.float32) / 32767


def reverberation_time(response: np.ndarray) -> float:
    """T60 in seconds: twice the fall from -5 to -35 dB on Schroeder's decay curve."""
    remaining = np.cumsum(response[::-1].astype(np.float64) ** 2)[::-1]
    between = (remaining < remaining[0] * 10**-0.5) & (remaining > remaining[0] * 10**-3.5)
    return 2 * float(between.sum()) / SAMPLE_RATE


class Rooms:
    """Room responses, each without its leading silence, cut to 1.5 s and scaled to unit energy."""

    def __init__(self, folder: Path, split: str) -> None:
        self.folder = folder
        self.responses = [self._prepare(path) for group in find_split(folder, split) for path in group]
        self.t60 = np.array([reverberation_time(response) for response in self.responses])

    @staticmethod
    def _prepare(path: Path) -> np.ndarray:
        response = read_audio(path)
        if not response.any():
            raise FileError(path, "is silent, so it is no room response")
        start = max(0, int(np.abs(response).argmax()) - LEAD_SAMPLES)
        response = response[start : start + ROOM_SAMPLES]
        return response / np.linalg.norm(response)

    def up_to(self, longest: float) -> "Rooms":
        """Those with a T60 of at most `longest` seconds."""
        fewer = copy.copy(self)
        fewer.responses, fewer.t60 = self.within(0, longest), self.t60[self.t60 <= longest]
        return fewer

    def within(self, shortest: float, longest: float) -> list[np.ndarray]:
        chosen = [r for r, t60 in zip(self.responses, self.t60, strict=True) if shortest <= t60 <= longest]
        if not chosen:
            raise FileError(self.folder, f"has no room with a T60 from {shortest} to {longest} s in this split")
        return chosen


@dataclass(frozen=True)
class Folders:
    speech: Path
    rooms: Path
    noise: Path | None = None
    music: Path | None = None
    voices: Path | None = None

    @classmethod
    def under(cls, data: Path | None, speech: Path | None = None, rooms: Path | None = None) -> "Folders":
        """`speech`, `rir`, and any `noise`, `music` and `voices` under `data`; the first two can be elsewhere."""
        if data is None:
            if speech is None or rooms is None:
                raise ValueError("give --data, or both --speech and --rooms")
            return cls(speech, rooms)
        if not data.is_dir():
            raise FileError(data, "is not a folder")
        extras = [data / name if (data / name).is_dir() else None for name in ("noise", "music", "voices")]
        return cls(speech or data / "speech", rooms or data / "rir", *extras)


class Corpus:
    """One split of all the folders."""

    def __init__(self, folders: Folders, split: str) -> None:
        self._folders, self._split = folders, split
        self.speech = Recordings(folders.speech, split)
        self.rooms = Rooms(folders.rooms, split)

    @cached_property
    def noise(self) -> Recordings | None:
        return Recordings(self._folders.noise, self._split) if self._folders.noise else None

    @cached_property
    def music(self) -> Recordings | None:
        return Recordings(self._folders.music, self._split) if self._folders.music else None

    @cached_property
    def voices(self) -> Recordings | None:
        return Recordings(self._folders.voices, self._split) if self._folders.voices else None
