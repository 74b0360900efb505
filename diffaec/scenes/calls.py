"""A user's recorded calls, in the layouts that people have. Only names and lengths are held in memory."""

import csv
import io
import math
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from diffaec.audio.excerpts import check_audio, read_audio
from diffaec.audio.finding import is_named_as_audio
from diffaec.audio.pairing import list_calls
from diffaec.config import SAMPLE_RATE
from diffaec.errors import FileError, PathName
from diffaec.scenes.corpus import split_named
from diffaec.scenes.skipping import checking, describe_skipped

# The challenge's real recordings are named for their device, and then for what happens in them.
_SCENARIO = re.compile(r"[_-](sweep|doubletalk|(far|near)end[_-]singletalk).*", re.IGNORECASE)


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
        self, start: int = 0, count: int | None = None, rate: int = SAMPLE_RATE
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray | None]:
        """Microphone, far end, talker and echo, each cut or padded to the microphone's length."""
        mic = read_audio(self.mic, start, count, rate)[:count]

        def like_mic(path: Path) -> np.ndarray:
            samples = read_audio(path, start, count, rate)[: len(mic)]
            return np.pad(samples, (0, len(mic) - len(samples)))

        near = like_mic(self.near) * np.float32(self.near_scale) if self.near else None
        return mic, like_mic(self.far), near, like_mic(self.echo) if self.echo else None


@dataclass
class Calls:
    folder: Path
    calls: list[Call] = field(default_factory=list)
    skipped: list[FileError] = field(default_factory=list)
    sweeps: int = 0  # recordings of a test signal, which are no calls

    def with_splits(self) -> "Calls":
        """Calls of no split train. Where none validates, a tenth of them do, by speaker or device if known."""
        calls = [call if call.split else replace(call, split="train") for call in self.calls]
        if not any(call.split == "valid" for call in calls):
            training = [call for call in calls if call.split == "train"]

            def device(call: Call) -> str:
                return (
                    call.mic.with_name(_SCENARIO.sub("", call.mic.name) or call.mic.name)
                    .relative_to(self.folder)
                    .as_posix()
                )

            by_speaker, by_device = len({call.speaker for call in training}) >= 10, len(set(map(device, training))) > 1

            def group(call: Call) -> str:
                return (
                    call.speaker
                    if by_speaker
                    else device(call)
                    if by_device
                    else call.mic.relative_to(self.folder).as_posix()
                )

            groups = sorted(set(map(group, training)), key=lambda name: (zlib.crc32(os.fsencode(name)), name))
            held = set(groups[: max(1, len(groups) // 10)] if len(groups) > 1 else ())
            calls = [
                replace(call, split="valid") if call.split == "train" and group(call) in held else call
                for call in calls
            ]
        return Calls(self.folder, calls, self.skipped, self.sweeps)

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
        if self.sweeps:
            yield f"left out: {self.sweeps} sweeps, which are no calls"
        yield from describe_skipped(self.skipped)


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


def find_calls(folder: PathName) -> Calls:
    """The calls in a folder and below it, and why each other audio file is in none."""
    found, metas = Calls(Path(folder)), dict[Path, dict[int, tuple[str | None, float, str]]]()
    if not found.folder.is_dir():
        raise FileError(folder, "is not a folder")
    listing = list_calls(found.folder)
    unnamed = filter(is_named_as_audio, listing.unnamed)
    found.skipped += [FileError(path, "its name ends in none of _mic, _lpb, _far and _near") for path in unnamed]
    for (parent, name), roles in checking(listing.calls.items(), folder, "call"):
        if isinstance(name, str) and re.search(r"(^|[_-])sweep$", name, re.IGNORECASE):
            found.sweeps += 1
            continue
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
            seconds = {role: check_audio(path) for role, path in files.items()}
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
