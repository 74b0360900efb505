"""Opening files with a clear error, and writing them whole or not at all."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from diffaec.errors import FileError, PathName


def check_readable(path: PathName) -> None:
    """Raise `FileError` for the faults that any kind of input file can have."""
    try:
        if Path(path).exists() and not Path(path).is_file():
            raise FileError(path, "is a folder" if Path(path).is_dir() else "is not a regular file")
        with open(path, "rb") as file:
            head = file.read(64)
    except OSError as error:
        raise FileError(path, f"cannot be read: {error.strerror}") from error
    if not head:
        raise FileError(path, "is empty")
    if head.startswith(b"version https://git-lfs"):
        raise FileError(path, "is a Git LFS pointer, not the file itself; run `git lfs pull`")


def check_replaceable(path: PathName) -> None:
    if os.path.exists(path) and not os.path.isfile(path):
        raise FileError(path, "cannot be written: it is a folder or a device, not a regular file")


@contextmanager
def writing(path: PathName) -> Iterator[None]:
    """Blames `path` for whatever the system refuses meanwhile."""
    try:
        yield
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror or error}") from error


@contextmanager
def atomic_write(path: PathName) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` if the block succeeds, and vanishes if not."""
    target = Path(os.path.realpath(path))
    check_replaceable(path)
    temporary = target.with_name(f".diffaec-{uuid.uuid4().hex[:12]}.part")
    try:
        with writing(path):
            temporary.touch()
            yield temporary
            with open(temporary, "rb+") as file:
                os.fsync(file.fileno())
            os.replace(temporary, target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _same_file(first: Path, second: Path) -> bool:
    both_exist = os.path.exists(first) and os.path.exists(second)
    return first.samefile(second) if both_exist else os.path.realpath(first) == os.path.realpath(second)


def protect(inputs: Iterable[Path], *outputs: Path | None) -> None:
    taken = list(inputs)
    for output in filter(None, outputs):
        if any(_same_file(output, other) for other in taken):
            raise FileError(output, "is an input, or the other output, and will not be overwritten")
        taken.append(output)
