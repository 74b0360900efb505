"""Finding the calls in a folder: `ID_mic` with `ID_lpb`, as the AEC Challenge names them, or with `ID_far`."""

import re
from dataclasses import dataclass
from pathlib import Path

from diffaec.errors import FileError
from diffaec.recordings.writing import FORMATS

RESULT_MARK = "_clean"
_NAME = re.compile(r"(?:(.*)[_-])?(mic|lpb|far)", re.IGNORECASE)


@dataclass(frozen=True)
class Pair:
    mic: Path
    far: Path
    name: Path  # the ID, under the subfolders that hold it


def find_pairs(folder: Path) -> tuple[list[Pair], list[FileError]]:
    """The pairs in `folder` and below it, and an error for each audio file that is in none."""
    calls: dict[Path, tuple[list[Path], list[Path]]] = {}
    problems = []
    for path in sorted(folder.rglob("*")):
        relative = path.relative_to(folder)
        if (
            path.suffix.lower() not in (*FORMATS, ".opus")
            or path.is_dir()
            or any(part.startswith(".") for part in relative.parts)
        ):
            continue
        if match := _NAME.fullmatch(path.stem):
            calls.setdefault(relative.with_name(match[1] or "call"), ([], []))[match[2].lower() != "mic"].append(path)
        elif not path.stem.endswith(RESULT_MARK):
            problems.append(FileError(path, "is unpaired: its name ends in none of _mic, _lpb and _far"))
    pairs = []
    for name, (mics, fars) in calls.items():
        if len(mics) == len(fars) == 1:
            pairs.append(Pair(mics[0], fars[0], name))
        elif mics and fars:
            names = ", ".join(path.name for path in mics + fars)
            problems += [FileError(path, f"is ambiguous: {names} all belong to one call") for path in mics + fars]
        else:
            missing = "_lpb or _far" if mics else "_mic"
            problems += [FileError(path, f"is unpaired: it has no {missing} file beside it") for path in mics + fars]
    if not pairs and not problems:
        raise FileError(folder, "holds no audio files")
    return pairs, problems
