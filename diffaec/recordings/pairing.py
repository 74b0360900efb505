"""Finding the calls in a folder: `ID_mic` with `ID_lpb`, as the AEC Challenge names them, or with `ID_far`."""

import re
from dataclasses import dataclass
from pathlib import Path

from diffaec.errors import FileError

RESULT_MARK = "_clean"
DOCUMENTS = (
    ".txt",
    ".md",
    ".csv",
    ".tsv",
    ".json",
    ".log",
    ".srt",
    ".vtt",
    ".pdf",
    ".png",
    ".jpg",
    ".svg",
    ".db",
    ".ini",
)
_NAME = re.compile(r"(?:(.*)[_-])?(mic|lpb|far)", re.IGNORECASE)


@dataclass(frozen=True)
class Pair:
    mic: Path
    far: Path
    name: Path  # the ID, under the subfolders that hold it


def find_pairs(
    folder: Path, skipped: list[FileError] | None = None, two_tracks: bool = False
) -> tuple[list[Pair], list[FileError]]:
    """The pairs in `folder` and below it, and an error for each file that may be audio and is in none.

    Files that are plainly no input are added to `skipped`. With `two_tracks`, each file is a pair by itself.
    """
    calls: dict[Path, tuple[list[Path], list[Path]]] = {}
    problems, skipped = [], [] if skipped is None else skipped
    for path in sorted(folder.rglob("*")):
        relative = path.relative_to(folder)
        hidden = [part.startswith(".") for part in relative.parts]
        if any(hidden[:-1]) or (path.is_dir() and not hidden[-1] and not path.is_symlink()):
            continue
        if hidden[-1] or path.is_dir() or path.suffix.lower() in DOCUMENTS or path.stem.endswith(RESULT_MARK):
            skipped.append(FileError(path, "is hidden, a link to a folder, not audio, or an earlier result"))
        elif two_tracks:
            for files in calls.setdefault(relative.with_suffix(""), ([], [])):
                files.append(path)
        elif match := _NAME.fullmatch(path.stem):
            calls.setdefault(relative.with_name(match[1] or "call"), ([], []))[match[2].lower() != "mic"].append(path)
        else:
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
