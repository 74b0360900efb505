"""Which files are for training, validation and test: by their folders' names, or by a share of their groups."""

import os
import re
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

SPLITS = ("train", "valid", "test")
_WORDS = {
    "test": "(test(s|ing)?|eval(uation)?)",
    "valid": "(val(id(ation|ate)?)?|dev(el(opment)?)?)",
    "train": "train(ing)?",
}
# Such a name means nothing else, and to train on its files would do more harm than to hold them out.
_PLAINLY_HELD_OUT = re.compile(rf"({_WORDS['test']}|{_WORDS['valid']})([-_. ]?(set|data|clean|other))?", re.I)
_MAY_BE_A_DEVICE = re.compile(r"dev([-_. ]?\d+|[-_. ][a-z])", re.I)


def split_named(name: str) -> str | None:
    """The split that a name could stand for, such as `Training`, `val`, `dev-clean` or `test_set`."""
    fits = (re.fullmatch(rf"(.*[-_. ])?{word}(set|data|\d+)?([-_. ].*)?", name, re.I) for word in _WORDS.values())
    return next((split for split, fit in zip(_WORDS, fits, strict=True) if fit), None)


def split_folders(files: Iterable[Path]) -> dict[Path, str]:
    """Those folders of some relative paths that are splits, with the split of each.

    The folders at one depth are splits if all of them are named for one, or most of them for several. Otherwise such
    a name is a noise class called `train` or a device called `dev1`, unless one of them is plainly held out.
    """
    pending, found, depth = {file.parent.parts for file in files}, dict[Path, str](), 0
    while names := {parts[depth] for parts in pending if len(parts) > depth}:
        named = {name: split for name in names if (split := split_named(name))}
        sure = {name: split for name, split in named.items() if not _MAY_BE_A_DEVICE.fullmatch(name)}
        mostly_agree = len(set(sure.values())) > 1 and 2 * len(sure) > len(names)
        if sure and all(len(parts) > depth and parts[depth] in named for parts in pending):
            sure = named
        elif not (mostly_agree or any(map(_PLAINLY_HELD_OUT.fullmatch, sure))):
            sure = {}
        inside = {parts for parts in pending if len(parts) > depth and parts[depth] in sure}
        found |= {Path(*parts[: depth + 1]): sure[parts[depth]] for parts in inside}
        pending, depth = pending - inside, depth + 1
    return found


def folder_of(file: Path, folders: dict[Path, str]) -> Path | None:
    """The one of `split_folders` that holds a file."""
    return next((folder for folder in file.parents if folder in folders), None)


def shuffled(groups: Iterable[str]) -> list[str]:
    """In an order that depends on the names alone. The first are held out."""
    return sorted(groups, key=lambda name: (zlib.crc32(os.fsencode(name)), name))


def tenth(groups: Sequence[object]) -> int:
    return max(1, len(groups) // 10)
