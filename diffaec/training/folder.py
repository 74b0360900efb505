"""A run's folder. One run at a time owns it, and every worker sees what the first has written there."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from diffaec.errors import FileError
from diffaec.storage.files import atomic_write, writing
from diffaec.training.hardware import Workers

LOCK = ".lock"


@contextmanager
def owning(out: Path, workers: Workers) -> Iterator[None]:
    """The system frees the lock however the process ends."""
    with ExitStack() as stack:

        def lock() -> None:
            with writing(out):
                out.mkdir(parents=True, exist_ok=True)
                try:
                    stack.enter_context(FileLock(out / LOCK, timeout=0))
                except Timeout:
                    raise FileError(out, "is in use by another run; wait for it, or choose another --out") from None

        workers.by_the_first(lock)
        yield


def fetched(path: Path, workers: Workers) -> bool:
    """Whether the first worker has that file. If so, a worker with a disk of its own now has it too."""
    if workers.count == 1:
        return path.exists()
    stored = workers.by_the_first(lambda: path.read_bytes() if path.exists() else None)
    if stored is not None and not (path.exists() and path.read_bytes() == stored):
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary:
            temporary.write_bytes(stored)
    workers.wait()
    return stored is not None
