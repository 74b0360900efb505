"""A user's recorded calls, in the layouts that people have. Only names and lengths are held in memory."""

import csv
import io
import math
import os
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.errors import FileError, PathName
from diffaec.scenes.corpus import SUFFIXES, audio_seconds, read_audio, split_named

ROLES = {"mic": "mic", "lpb": "far", "far": "far", "near": "near", "echo": "echo"}
CHALLENGE_FOLDERS = {
    "nearend_mic_signal": "mic",
    "farend_speech": "far",
    "nearend_speech": "near",
    "echo_signal": "echo",
}
_NAME = re.compile(rf"(?:(.*)[_-])?({'|'.join(ROLES)})", re.IGNORECASE)
_FILE_ID = re.compile(r".*fileid_(\d+)")


@dataclass(frozen=True, slots=True)
class Call:
    mic: Path
    far: Path
    near: Path | None
    echo: Path | None
    samples: int  # at 16 kHz
    split: str | None  # if a folder's name or meta.csv gives one
    near_scale: float = 1.0
    speaker: str = ""

    def read(
        self, start: int = 0, count: int | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray | None]:
        """Microphone, far end, talker and echo, each cut or padded to the microphone's length."""
        mic = read_audio(self.mic, start, count)[:count]

        def like_mic(path: Path) -> np.ndarray:
            samples = read_audio(path, start, count)[: len(mic)]
            return np.pad(samples, (0, len(mic) - len(samples)))

        near = like_mic(self.near) * np.float32(self.near_scale) if self.near else None
        return mic, like_mic(self.far), near, like_mic(self.echo) if self.echo else None


@dataclass
class Calls:
    folder: Path
    calls: list[Call] = field(default_factory=list)
    skipped: list[FileError] = field(default_factory=list)

    def with_splits(self) -> "Calls":
        """Calls of no split train. Where none validates, a tenth of those that train do, by speaker if known."""
        calls = [call if call.split else replace(call, split="train") for call in self.calls]
        if not any(call.split == "valid" for call in calls):
            training = [call for call in calls if call.split == "train"]
            by_speaker = len({call.speaker for call in training}) >= 10

            def group(call: Call) -> str:
                return call.speaker if by_speaker else call.mic.relative_to(self.folder).as_posix()

            groups = sorted(set(map(group, training)), key=lambda name: (zlib.crc32(name.encode()), name))
            held = set(groups[: max(1, len(groups) // 10)] if len(groups) > 1 else ())
            calls = [
                replace(call, split="valid") if call.split == "train" and group(call) in held else call
                for call in calls
            ]
        return Calls(self.folder, calls, self.skipped)

    def of(self, split: str) -> list[Call]:
        return [call for call in self.calls if call.split == split]

    def summary(self) -> Iterator[str]:
        for split in ("train", "valid", "test"):
            if calls := self.of(split):
                files = sum(2 + bool(call.near) + bool(call.echo) for call in calls)
                parts = [
                    f"{len(calls)} calls",
                    f"{files} files",
                    f"{sum(call.samples for call in calls) / SAMPLE_RATE / 3600:.2f} h",
                ]
                if speakers := {call.speaker for call in calls} - {""}:
                    parts.append(f"{len(speakers)} speakers")
                if alone := sum(call.near is None for call in calls):
                    parts.append(f"{alone} with the far end alone")
                yield f"calls, {split}: {', '.join(parts)}{' (not used)' * (split == 'test')}"
        for cause, count in Counter(error.cause for error in self.skipped).most_common():
            first = next(error.path for error in self.skipped if error.cause == cause)
            yield f"skipped: {first}{f' and {count - 1} more' * (count > 1)}: {cause}"


def _read_meta(path: Path) -> dict[int, tuple[str | None, float, str]]:
    """For each file id, its split, the scale of its near end, and its speaker."""
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    text = re.sub(r"\A(?:(?!.*fileid).*\n)*", "", text.replace("\r\n", "\n").replace("\r", "\n"), flags=re.I)  # titles
    rows = csv.reader(io.StringIO(text), delimiter=max(",;\t", key=text.partition("\n")[0].count))
    names = [name.strip().lower() for name in next(rows, [])]
    found: dict[int, tuple[str | None, float, str]] = {}
    if not {"fileid", "nearend_scale"} <= set(names):
        raise FileError(path, "needs the columns fileid and nearend_scale")
    for cells in rows:
        if not any(cell.strip() for cell in cells):
            continue
        row = {name: cell.strip() for name, cell in zip(names, cells, strict=False)}
        try:
            number = int(re.sub(r"[.,]0{1,2}$", "", row["fileid"]))  # 7.0 is 7, but 1,002 is not 1
            scale = float(row["nearend_scale"].replace(",", "."))
            split = split_named(row["split"]) if "split" in names else None
            if (
                not math.isfinite(scale)
                or ("split" in names and not split)
                or len(cells) > len(names)
                and any(cells[len(names) :])
            ):
                raise ValueError
        except (KeyError, ValueError):
            raise FileError(
                path, f"has a row without a whole fileid, a nearend_scale and a known split: {','.join(cells)}"
            ) from None
        if found.setdefault(number, entry := (split, scale, row.get("nearend_speaker", ""))) != entry:
            raise FileError(path, f"has two different rows for fileid {number}")
    return found


def _group_files(found: Calls) -> dict[tuple[Path, str | int], dict[str, list[Path]]]:
    """Audio files by call and role. A call is a folder with a name, or in the challenge's layout with a number."""
    groups: dict[tuple[Path, str | int], dict[str, list[Path]]] = {}
    for parent, folders, names in os.walk(found.folder, followlinks=True):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        here = Path(parent)
        for name in sorted(names):
            stem, suffix = os.path.splitext(name)
            if name.startswith(".") or suffix.lower() not in SUFFIXES:
                continue
            if here.name in CHALLENGE_FOLDERS and (match := _FILE_ID.fullmatch(stem)):
                groups.setdefault((here.parent, int(match[1])), {}).setdefault(CHALLENGE_FOLDERS[here.name], []).append(
                    here / name
                )
            elif match := _NAME.fullmatch(stem):
                groups.setdefault((here, match[1] or ""), {}).setdefault(ROLES[match[2].lower()], []).append(
                    here / name
                )
            else:
                found.skipped.append(FileError(here / name, "its name ends in none of _mic, _lpb, _far and _near"))
    return groups


def find_calls(folder: PathName) -> Calls:
    """The calls in a folder and below it, and why each other audio file is in none."""
    found, metas = Calls(Path(folder)), dict[Path, dict[int, tuple[str | None, float, str]]]()
    if not found.folder.is_dir():
        raise FileError(folder, "is not a folder")
    for (parent, name), roles in _group_files(found).items():
        files = {role: paths[0] for role, paths in roles.items()}
        first = files.get("mic") or next(iter(files.values()))
        named = [split_named(part) for part in parent.relative_to(found.folder).parts]
        split: str | None
        split, scale, speaker = next((split for split in ("test", "valid", "train") if split in named), None), 1.0, ""
        if isinstance(name, int) and parent not in metas:
            if not (parent / "meta.csv").is_file():
                raise FileError(parent / "meta.csv", "is missing: it gives each call's split and nearend_scale")
            metas[parent] = _read_meta(parent / "meta.csv")
        try:
            if not {"mic", "far"} <= set(files) or (isinstance(name, int) and "near" not in files):
                raise FileError(first, "its call lacks the microphone, the far end or the near end")
            if any(len(paths) > 1 for paths in roles.values()):
                raise FileError(first, "its call has two files of one kind")
            if isinstance(name, int):
                if name not in metas[parent]:
                    raise FileError(first, "meta.csv has no row for it")
                listed, scale, speaker = metas[parent][name]
                split = listed or split
            seconds = {role: audio_seconds(path) for role, path in files.items()}
        except FileError as error:
            found.skipped.append(error)
        else:
            samples = round(seconds["mic"] * SAMPLE_RATE)
            found.calls.append(
                Call(files["mic"], files["far"], files.get("near"), files.get("echo"), samples, split, scale, speaker)
            )
    if not found.calls:
        hint = f"; {found.skipped[0]}" if found.skipped else ""
        raise FileError(folder, f"holds no calls, such as NAME_mic.wav with NAME_far.wav{hint}")
    return found
