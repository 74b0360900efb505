"""Folders of speech, room responses, noise and music, read on demand."""

import copy
import os
import re
import zlib
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.data import get_worker_info

from diffaec.audio.excerpts import check_audio, read_audio
from diffaec.audio.finding import is_named_as_audio, walk
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.clean_speech import without_noise
from diffaec.corpora.made_rooms import made_room
from diffaec.corpora.skipping import first_readable
from diffaec.corpora.splits import folder_of, shuffled, split_folders, tenth
from diffaec.errors import FileError, PathName
from diffaec.progress import shown

CACHE_BYTES = 1 << 30  # of each kind of audio, in one process; any number of workers share twice as much
ROOM_SAMPLES = 3 * SAMPLE_RATE // 2
MADE_ROOMS = 256
LEAD_SAMPLES = 48  # of a room response, kept ahead of its peak


def _group_of(path: Path) -> str:
    """The speaker or room of a path in a split: from a LibriSpeech name, else the first folder, else the file."""
    librispeech = re.fullmatch(r"(\d+)-\d+-\d+", path.stem)
    return librispeech[1] if librispeech else path.parts[0]


def find_split(folder: Path, split: str, skipped: list[FileError] | None = None) -> list[list[Path]]:
    """The audio files of one split, grouped by speaker or room.

    A folder without split folders is split by group: a tenth each to `valid` and `test`. One with no `valid` folder
    gives up a tenth of `train`. Files in no split train if there is no `train` folder, and else join `skipped`.
    """
    if not folder.is_dir():
        raise FileError(folder, "is not a folder")
    files = [path.relative_to(folder) for path in walk(folder) if is_named_as_audio(path)]
    named = split_folders(files)
    held_out = ["valid", "test"] if not named else ["valid"] * ("valid" not in named.values() and split != "test")
    wanted, unnamed = "train" if held_out else split, None if "train" in named.values() else "train"
    roots = {path: folder_of(path, named) or Path() for path in files}
    groups: dict[tuple[Path, str], list[Path]] = {}
    for path, root in sorted(roots.items(), key=lambda each: (each[1], each[0].parent == each[1], each[0])):
        if named.get(root, unnamed) == wanted:
            groups.setdefault((root, _group_of(path.relative_to(root))), []).append(folder / path)
        elif root not in named and split == "train" and skipped is not None:
            skipped.append(FileError(folder / path, "it lies beside the split folders, and in none of them"))
    if not groups:
        raise FileError(folder, f"holds no audio files for the {split} split")
    return _share_of([(name, paths) for (_, name), paths in groups.items()], split, held_out, folder)


def _share_of(groups: list[tuple[str, Any]], split: str, held_out: list[str], folder: PathName) -> list[Any]:
    """A tenth of the named groups goes to each split that is `held_out`, and the rest to the other."""
    if held_out:
        if len(groups) <= len(held_out):
            raise FileError(folder, f"needs at least {len(held_out) + 1} speakers, rooms or files to be split")
        places = {name: place for place, name in enumerate(shuffled(name for name, _ in groups))}
        groups.sort(key=lambda group: places[group[0]])
        start = tenth(groups) * (held_out.index(split) if split in held_out else len(held_out))
        groups = groups[start : start + tenth(groups)] if split in held_out else groups[start:]
    return [paths for _, paths in groups]


def _usable(folder: Path, split: str, check: Callable[[Path], Any]) -> tuple[list[dict[Path, Any]], list[FileError]]:
    """What `check` gives for each file of the split that passes it, and why each other does not."""
    groups = find_split(folder, split, skipped := list[FileError]())
    found = [dict[Path, Any]() for _ in groups]
    files = [(kept, path) for kept, paths in zip(found, groups, strict=True) for path in paths]
    for group, path in shown(files, f"checking {folder}", "file"):
        try:
            group[path] = check(path)
        except FileError as error:
            skipped.append(error)
    if not any(found):
        raise skipped[-1]
    return list(filter(None, found)), skipped


class Recordings:
    """Speech, noise or music. Files are decoded on first use, and the most recent are kept."""

    _clean: "Recordings | None" = None

    def __init__(self, folder: Path, split: str) -> None:
        seconds, self.skipped = _usable(folder, split, check_audio)
        self.groups, self.damaged = [list(group) for group in seconds], set[PathName]()
        self.seconds = np.array([sum(group.values()) for group in seconds])
        self._cache: OrderedDict[Any, np.ndarray] = OrderedDict()
        self._cached_bytes = 0

    def _decode(self, path: Any) -> np.ndarray:
        return read_audio(path)

    @property
    def clean(self) -> "Recordings":
        """The same files, each `without_noise`. All who use them share one cache."""
        self._clean = self._clean or CleanSpeech(self)
        return self._clean

    def __str__(self) -> str:
        hours = self.seconds.sum() / 3600
        return f"{sum(map(len, self.groups))} files, {hours:.2f} h, {len(self.groups)} speakers or groups"

    def read(self, path: Path) -> np.ndarray:
        if path not in self._cache:
            samples = self._decode(path)
            self._cache[path] = (samples * (32767 / max(1.0, np.abs(samples).max()))).round().astype(np.int16)
            self._cached_bytes += self._cache[path].nbytes
        self._cache.move_to_end(path)
        limit = CACHE_BYTES * 2 // max(2, info.num_workers if (info := get_worker_info()) else 1)
        while self._cached_bytes > limit and len(self._cache) > 1:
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
        pieces, missing = list[np.ndarray](), samples

        def any_file() -> np.ndarray:
            nonlocal group
            paths = self.groups[group]
            try:
                return self.read(paths[rng.integers(len(paths))])
            except FileError:
                group = int(rng.integers(len(self.groups)))  # this one may have no other file
                raise

        while missing > 0:
            audio = first_readable(any_file, self.damaged)
            start = 0 if pieces else rng.integers(len(audio))
            pieces.append(audio[start : start + missing])
            missing -= len(pieces[-1])
        return np.concatenate(pieces).astype(np.float32) / 32767


class CleanSpeech(Recordings):
    def __init__(self, recordings: Recordings) -> None:
        vars(self).update(vars(recordings), _cache=OrderedDict(), _cached_bytes=0)
        self._source = recordings

    def _decode(self, path: Any) -> np.ndarray:
        return without_noise(self._source._decode(path))


class DatasetSpeech(Recordings):
    """A dataset in torchaudio's manner, whose items begin with a waveform (channels, time) and its rate.

    The speaker is the item's fourth value, as in LibriSpeech and VCTK. A tenth of the speakers validate.
    """

    def __init__(self, dataset: Any, split: str) -> None:
        if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__") and len(dataset)):
            raise ValueError(f"expected speech to be a folder or a dataset with items, got {type(dataset).__name__}")
        self._dataset, self._name, speakers = dataset, type(dataset).__name__, dict[str, list[int]]()
        for index in range(len(dataset)):
            described: Any = dataset.get_metadata(index) if hasattr(dataset, "get_metadata") else ()
            speakers.setdefault(str(described[3] if len(described) > 3 else index), []).append(index)
        self.groups = _share_of(list(speakers.items()), split, ["valid"], self._name)
        self.skipped, self.damaged, self._cache, self._cached_bytes = [], set(), OrderedDict(), 0
        self.seconds = len(self._decode(0)) / SAMPLE_RATE * np.array([len(group) for group in self.groups])  # roughly

    def _decode(self, index: int) -> np.ndarray:
        try:
            waveform, rate, *_ = self._dataset[index]
        except (OSError, RuntimeError) as error:
            raise FileError(f"{self._name}[{index}]", f"cannot be read: {error}") from error
        samples = np.atleast_2d(np.asarray(waveform, np.float32))[0]
        if not len(samples) or not np.isfinite(samples).all():
            raise FileError(f"{self._name}[{index}]", "is empty, or holds NaN")
        if rate == SAMPLE_RATE:
            return samples
        import soxr  # a machine that trains on a dataset at 16 kHz needs no audio library

        return soxr.resample(samples, rate, SAMPLE_RATE)


def speech_of(source: Any, split: str) -> Recordings:
    """From a folder, or from a dataset."""
    return Recordings(Path(source), split) if isinstance(source, str | os.PathLike) else DatasetSpeech(source, split)


def reverberation_time(response: np.ndarray) -> float:
    """T60 in seconds: twice the fall from -5 to -35 dB on Schroeder's decay curve."""
    remaining = np.cumsum(response[::-1].astype(np.float64) ** 2)[::-1]
    between = (remaining < remaining[0] * 10**-0.5) & (remaining > remaining[0] * 10**-3.5)
    return 2 * float(between.sum()) / SAMPLE_RATE


class Rooms:
    """Room responses, each without its leading silence, cut to 1.5 s and scaled to unit energy."""

    def __init__(self, folder: Path | None, split: str) -> None:
        """Without a folder, they are simulated."""
        self.folder = folder
        responses, self.skipped = _usable(folder, split, self._prepare) if folder else ([], [])
        self.groups = [list(group) for group in responses]
        self.responses = [response for group in responses for response in group.values()]
        if not folder:
            rng = np.random.default_rng(zlib.crc32(split.encode()))
            self.responses = [
                made_room(rng, ROOM_SAMPLES) for _ in range(MADE_ROOMS if split == "train" else MADE_ROOMS // 8)
            ]
        self.t60 = np.array([reverberation_time(response) for response in self.responses])

    def __str__(self) -> str:
        if not self.folder:
            return f"{len(self.responses)} simulated responses, since no measured ones were given"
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
            raise FileError(
                self.folder or "the simulator", f"has no room with a T60 from {shortest} to {longest} s in this split"
            )
        return chosen


@dataclass(frozen=True)
class Folders:
    """Where the audio for simulated calls is. `speech` may also be a torchaudio dataset."""

    speech: Any
    rooms: Path | None = None
    noise: Path | None = None
    music: Path | None = None
    voices: Path | None = None

    @classmethod
    def under(cls, data: PathName | None, speech: Path | None = None, rooms: Path | None = None) -> "Folders":
        """`speech`, and any `rir`, `noise`, `music` and `voices` under `data`; the first two can be elsewhere."""
        if data is None:
            if speech is None:
                raise ValueError("give --data or --speech")
            return cls(speech, rooms)
        if not (data := Path(data)).is_dir():
            raise FileError(data, "is not a folder")
        extras = [data / name if (data / name).is_dir() else None for name in ("rir", "noise", "music", "voices")]
        return cls(speech or data / "speech", rooms or extras[0], *extras[1:])


class Corpus:
    """The audio of one split of `folders`: "train", "valid" or "test"."""

    def __init__(self, folders: Folders, split: str) -> None:
        self._folders, self._split = folders, split
        self.speech = speech_of(folders.speech, split)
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


def with_clean_speech(corpus: Corpus) -> Corpus:
    """For measures such as PESQ, which would else reward a canceller for keeping the reference's own noise."""
    cleaned = copy.copy(corpus)
    cleaned.speech = corpus.speech.clean
    return cleaned
