"""The files under a folder, and which of them may be audio."""

import os
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from diffaec.audio import containers

SUFFIXES = {".wav", ".flac", ".ogg", ".oga", ".mp3", ".aif", ".aiff", *containers.SUFFIXES}
DOCUMENTS = set(".txt .md .csv .tsv .json .log .srt .vtt .pdf .png .jpg .svg .db .ini".split())  # noqa: SIM905


def is_hidden(path: Path) -> bool:
    return path.name.startswith(".")


def is_named_as_audio(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES and not is_hidden(path)


def walk(folder: Path) -> Iterator[Path]:
    """Every file below a folder, but none in a hidden one.

    Links to folders are followed last, and no folder is entered twice. So a link such as `latest` adds nothing.
    """
    roots, entered = deque([folder]), set[str]()
    while roots:
        for parent, folders, names in os.walk(roots.popleft()):
            here = Path(parent)
            if (real := os.path.realpath(parent)) in entered:
                folders.clear()
                continue
            entered.add(real)
            folders[:] = sorted(name for name in folders if not name.startswith("."))
            roots.extend(here / name for name in folders if (here / name).is_symlink())
            yield from (here / name for name in sorted(names))
