"""Finding the calls in a folder: `ID_mic` with `ID_lpb`, as the AEC Challenge names them, or with `ID_far`."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from diffaec.audio.finding import DOCUMENTS, is_hidden, is_named_as_audio, walk
from diffaec.errors import FileError

RESULT_MARK = "_clean"
ROLES = {
    "mic": "mic",
    "mic_c": "mic",
    "lpb": "far",
    "far": "far",
    "farend": "far",
    "near": "near",
    "target": "near",
    "echo": "echo",
    "nearend": "unused",  # the talker with noise, in the challenge's synthetic set at 48 kHz
    "enrl": "unused",  # a sample of the talker's voice
}
CHALLENGE_FOLDERS = {
    "nearend_mic_signal": "mic",
    "farend_speech": "far",
    "nearend_speech": "near",
    "echo_signal": "echo",
}
_NAME = re.compile(rf"(?:(.*)[_-])?({'|'.join(ROLES)})", re.IGNORECASE)
_FILE_ID = re.compile(r".*fileid_(\d+)")


@dataclass
class Listing:
    """A call is a folder with a name, or in the layout of the challenge's synthetic set with a number."""

    calls: dict[tuple[Path, str | int], dict[str, list[Path]]] = field(default_factory=dict)  # their files, by role
    unnamed: list[Path] = field(default_factory=list)  # these may be audio, but their names give no role
    skipped: list[Path] = field(default_factory=list)  # these are plainly no input


def _is_no_input(path: Path) -> bool:
    return is_hidden(path) or path.suffix.lower() in DOCUMENTS or path.stem.endswith(RESULT_MARK)


def _call_and_role(path: Path) -> tuple[tuple[Path, str | int], str] | None:
    if path.parent.name in CHALLENGE_FOLDERS and (match := _FILE_ID.fullmatch(path.stem)):
        return (path.parent.parent, int(match[1])), CHALLENGE_FOLDERS[path.parent.name]
    if match := _NAME.fullmatch(path.stem):
        return (path.parent, match[1] or ""), ROLES[match[2].lower()]
    return None


def list_calls(folder: Path) -> Listing:
    found = Listing()
    for path in walk(folder):
        if _is_no_input(path):
            found.skipped.append(path)
        elif named := _call_and_role(path):
            found.calls.setdefault(named[0], {}).setdefault(named[1], []).append(path)
        else:
            found.unnamed.append(path)
    # Content decides what is audio. But beside a file that is named as audio, another is likely its features or labels.
    for paths in (paths for roles in found.calls.values() for paths in roles.values()):
        if any(map(is_named_as_audio, paths)):
            found.skipped += [path for path in paths if not is_named_as_audio(path)]
            paths[:] = filter(is_named_as_audio, paths)
    return found


def _label(name: str | int) -> str:
    return f"fileid_{name}" if isinstance(name, int) else name or "call"


def result_name(mic: Path) -> Path:
    """What `cancel` names the result of a microphone's file, without its suffix. Both are relative to their folders."""
    parent, name = found[0] if (found := _call_and_role(mic)) else (mic.parent, mic.stem)
    return parent / f"{_label(name)}{RESULT_MARK}"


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
    found, skipped, pairs = list_calls(folder), [] if skipped is None else skipped, []
    skipped += [FileError(path, "is hidden, not audio, or an earlier result") for path in found.skipped]
    if two_tracks:
        named = [path for roles in found.calls.values() for paths in roles.values() for path in paths]
        files, found = sorted(found.unnamed + named), Listing()
        for path in files:
            same = found.calls.setdefault((path.parent, path.stem), {"mic": []})
            same["far"] = same["mic"] = [*same["mic"], path]
    problems = [FileError(path, "is unpaired: its name ends in none of _mic, _lpb and _far") for path in found.unnamed]
    for (parent, name), roles in found.calls.items():
        mics, fars = roles.get("mic", []), roles.get("far", [])
        truths = [path for role in ("near", "echo", "unused") for path in roles.get(role, [])]
        skipped += [FileError(path, "is a call's true talker or echo, and no input") for path in truths]
        if len(mics) == len(fars) == 1:
            pairs.append(Pair(mics[0], fars[0], parent.relative_to(folder) / _label(name)))
        elif mics and fars:
            names = ", ".join(path.name for path in mics + fars)
            problems += [FileError(path, f"is ambiguous: {names} all belong to one call") for path in mics + fars]
        else:
            missing = "_lpb or _far" if mics else "_mic"
            problems += [FileError(path, f"is unpaired: it has no {missing} file beside it") for path in mics + fars]
    if not pairs and not problems:
        raise FileError(folder, "holds no audio files")
    return pairs, problems
