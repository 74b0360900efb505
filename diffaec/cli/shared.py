"""What the commands have in common."""

import json
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from diffaec.errors import FileError


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(folder, f"cannot be made a folder: {error.strerror}") from error


def report_error(error: FileError, as_json: bool) -> None:
    print(f"diffaec: {error}", file=sys.stderr)
    if as_json:
        print(json.dumps({"file": str(error.path), "error": error.cause}), flush=True)


@contextmanager
def blaming(model: str) -> Iterator[None]:
    """What a model refuses is reported under its name."""
    try:
        yield
    except FileError:
        raise
    except ValueError as error:
        raise FileError(model, str(error)) from error


@contextmanager
def stopping_as_interrupt() -> Iterator[None]:
    """Being told to stop, or losing the console, must unwind as Ctrl-C does, which removes unfinished output."""
    stops = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        stops = []
    heeded = [stop for stop in stops if signal.getsignal(stop) != signal.SIG_IGN]  # as nohup asks
    previous = {stop: signal.signal(stop, signal.default_int_handler) for stop in heeded}
    try:
        yield
    finally:
        for stop, handler in previous.items():
            signal.signal(stop, handler)
