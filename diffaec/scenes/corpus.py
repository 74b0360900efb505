"""Folders of speech, room responses, noise and music, read on demand."""

import copy
import re
import zlib
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import soundfile
import soxr

from diffaec.config import SAMPLE_RATE
from diffaec.errors import FileError, PathName
from diffaec.storage.files import check_readable

SUFFIXES = {".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff"}
_SUBSET = r"(set|data|\d+)?([-_. ].*)?"
SPLIT_FOLDERS = {
    "train": r"(.*[-_. ])?train(ing)?" + _SUBSET,
    "valid": r"(.*[-_. ])?(val(id(ation|ate)?)?|dev(el(opment)?)?)" + _SUBSET,
    "test": r"(.*[-_. ])?(test(s|ing)?|eval(uation)?)" + _SUBSET,
}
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


def audio_seconds(path: Path) -> float:
    """From the header alone."""
    with _open(path) as file:
        if not 0 < file.frames < 1 << 40:
            raise FileError(path, "holds no audio, or is truncated")
        return file.frames / file.samplerate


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


def read_audio(path: Path, start: int = 0, count: int | None = None) -> np.ndarray:
    """The first channel at 16 kHz; or about `count` of those samples, from `start`."""
    with _open(path) as file:
        rate = file.samplerate
        if start:
            file.seek(min(file.frames, round(start * rate / SAMPLE_RATE)))
        samples = file.read(-1 if count is None else -(-count * rate // SAMPLE_RATE), "float32", always_2d=True)[:, 0]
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


def split_named(folder_name: str) -> str | None:
    """The split that a folder is named for, such as `Training`, `val`, `dev-clean` or `test_set`."""
    return next(
        (split for split in ("test", "valid", "train") if re.fullmatch(SPLIT_FOLDERS[split], folder_name, re.I)), None
    )


def _split_folders(folder: Path) -> dict[str, list[Path]]:
    """Those at the top, or else one level down, as when an archive was unpacked into the folder."""
    for depth in ("*/", "*/*/"):
        found = [(split_named(sub.name), sub) for sub in sorted(folder.glob(depth)) if sub.is_dir()]
        if any(split for split, _ in found):
            break
    return {name: [sub for split, sub in found if split == name] for name in SPLIT_FOLDERS}


def fingerprint(paths: Iterable[Path]) -> str:
    """Of the files' names and sizes, so that data may move but not change."""
    return f"{zlib.crc32(repr(sorted((path.name, path.stat().st_size) for path in paths)).encode()):08x}"


def find_split(folder: Path, split: str) -> list[list[Path]]:
    """The audio files of one split, grouped by speaker or room.

    Folders named for a split are believed. A folder without them is split by group: a tenth each to
    `valid` and `test`. One with no `valid` folder gives up a tenth of `train`.
    """
    if not folder.is_dir():
        raise FileError(folder, "is not a folder")
    named = _split_folders(folder)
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

    def __str__(self) -> str:
        hours = self.seconds.sum() / 3600
        return f"{sum(map(len, self.groups))} files, {hours:.2f} h, {len(self.groups)} speakers or groups"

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
        self.groups = find_split(folder, split)
        self.responses = [self._prepare(path) for group in self.groups for path in group]
        self.t60 = np.array([reverberation_time(response) for response in self.responses])

    def __str__(self) -> str:
        return f"{len(self.responses)} responses of {len(self.groups)} rooms"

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
    def under(cls, data: PathName | None, speech: Path | None = None, rooms: Path | None = None) -> "Folders":
        """`speech`, `rir`, and any `noise`, `music` and `voices` under `data`; the first two can be elsewhere."""
        if data is None:
            if speech is None or rooms is None:
                raise ValueError("give --data, or both --speech and --rooms")
            return cls(speech, rooms)
        if not (data := Path(data)).is_dir():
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

    def parts(self) -> dict[str, "Recordings | Rooms"]:
        """Those that have been opened so far."""
        return {name: part for name, part in vars(self).items() if isinstance(part, Recordings | Rooms)}
