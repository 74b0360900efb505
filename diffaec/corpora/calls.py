"""A user's recorded calls, in the layouts that people have. Only names and lengths are held in memory."""

import csv
import io
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from diffaec.audio.excerpts import check_audio, read_audio, read_mixes
from diffaec.audio.finding import is_named_as_audio
from diffaec.audio.pairing import list_calls
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.skipping import by_cause, describe_skipped
from diffaec.corpora.splits import SPLITS, folder_of, shuffled, split_folders, split_named, tenth
from diffaec.errors import FileError, PathName
from diffaec.progress import shown

FAR_END_ONLY, DOUBLE_TALK, NEAR_END_ONLY = SCENARIOS = "farend_singletalk", "doubletalk", "nearend_singletalk"
UNEVEN_SECONDS = 0.2  # recorders and codecs leave the files of one call this far apart in length
NOISY_TALKER = "a _nearend file holds noise too; name the clean talker _near or _target"
# The challenge's real recordings are named for their device, and then for what happens in them.
_AFTER_DEVICE = re.compile(r"[_-](sweep|doubletalk|(far|near)end[_-]singletalk).*", re.IGNORECASE)


def scenario_named(path: PathName) -> str | None:
    """The last that a file's name or its folders' hold, however they join the words."""
    letters = "".join(filter(str.isalpha, str(path).lower()))
    place, scenario = max(
        (letters.rfind(name.replace("_", "").replace("singletalk", "single")), name) for name in SCENARIOS
    )
    return scenario if place >= 0 else None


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
    scenario: str | None = None  # if its name or a folder's gives one

    @property
    def can_train(self) -> bool:
        """Whether its near end is known, or may be taken for silent."""
        return self.near is not None or self.scenario in (None, FAR_END_ONLY)

    def read(
        self, start: int = 0, count: int | None = None, rate: int = SAMPLE_RATE, stereo: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray | None]:
        """Microphone, far end, talker and echo, each cut or padded to the microphone's length.

        With `stereo`, the far end is (mixes, time), as `read_mixes` gives it.
        """
        mic = read_audio(self.mic, start, count, rate)[:count]

        def like_mic(samples: np.ndarray) -> np.ndarray:
            missing = max(0, len(mic) - samples.shape[-1])
            return np.pad(samples[..., : len(mic)], [(0, 0)] * (samples.ndim - 1) + [(0, missing)])

        far = like_mic(read_mixes(self.far, start, count, rate))
        near, echo = (
            like_mic(read_audio(path, start, count, rate)) if path else None for path in (self.near, self.echo)
        )
        return mic, far if stereo else far[0], None if near is None else near * np.float32(self.near_scale), echo


@dataclass
class Calls:
    folder: Path
    calls: list[Call] = field(default_factory=list)
    skipped: list[FileError] = field(default_factory=list)
    sweeps: int = 0  # recordings of a test signal, which are no calls
    uneven: list[FileError] = field(default_factory=list)  # files of `calls` that are not as long as their microphone's

    def with_splits(self) -> "Calls":
        """The one place where calls are split. It depends on the folder alone, and not on what they are wanted for.

        Calls of no split train. Where none validates, a tenth of them do, by speaker or device if known.
        """
        calls = [call if call.split else replace(call, split="train") for call in self.calls]
        trains = any(call.can_train for call in calls)
        counted = [call for call in calls if call.can_train or not trains]
        if any(call.split == "valid" for call in counted):
            return replace(self, calls=calls)
        training = [call for call in counted if call.split == "train"]

        def name(call: Call) -> str:
            return call.mic.relative_to(self.folder).as_posix()

        def device(call: Call) -> str:
            """Some of the challenge's sets have a folder for each scenario, with the same devices in each."""
            *folders, file = name(call).split("/")
            folders = [each for each in folders if not scenario_named(each)]
            return "/".join([*folders, _AFTER_DEVICE.sub("", file) or file])

        def speaker(call: Call) -> str:
            return call.speaker

        ways = ((speaker, 10), (device, 2), (name, 0))
        group = next(way for way, fewest in ways if len(set(map(way, training))) >= fewest)
        groups = shuffled(set(map(group, training)))
        held = set(groups[: tenth(groups)] if len(groups) > 1 else ())
        calls = [replace(c, split="valid") if c.split == "train" and group(c) in held else c for c in calls]
        return replace(self, calls=calls)

    def of(self, split: str) -> list[Call]:
        return [call for call in self.calls if call.split == split]

    def summary(self) -> Iterator[str]:
        for split in SPLITS:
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
        yield from (f"warning: {line}" for line in by_cause(self.uneven))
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
    splits = split_folders(parent.relative_to(found.folder) / str(name) for parent, name in listing.calls)
    for (parent, name), roles in shown(listing.calls.items(), f"checking {folder}", "call"):
        unused = roles.pop("unused", [])
        if "near" not in roles:
            found.skipped += [FileError(path, NOISY_TALKER) for path in unused if path.stem.lower().endswith("nearend")]
        if not roles:
            continue
        if isinstance(name, str) and re.search(r"(^|[_-])sweep$", name, re.IGNORECASE):
            found.sweeps += 1
            continue
        files = {role: paths[0] for role, paths in roles.items()}
        first = files.get("mic") or next(iter(files.values()))
        relative = first.relative_to(found.folder)
        split = splits[root] if (root := folder_of(relative, splits)) else None
        scale, speaker, scenario = 1.0, "", scenario_named(found.folder.resolve().name / relative)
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
            paths = files["mic"], files["far"], files.get("near"), files.get("echo")
            found.calls.append(Call(*paths, samples, split, scale, speaker, scenario))
            for role, path in files.items():
                if abs(longer := seconds[role] - seconds["mic"]) > UNEVEN_SECONDS:
                    cause = f"is {'longer' if longer > 0 else 'shorter'} than its microphone's file"
                    found.uneven.append(FileError(path, cause))
    if not found.calls:
        hint = f"; {found.skipped[0]}" if found.skipped else ""
        raise FileError(folder, f"holds no calls, such as NAME_mic.wav with NAME_far.wav{hint}")
    return found
