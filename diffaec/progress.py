"""Showing that long work goes on: a bar on a terminal, and a line now and then in a notebook or a log file."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from typing import TypeVar

from tqdm import tqdm

Item = TypeVar("Item")
SECONDS_TO_BAR, SECONDS_BETWEEN_LINES = 2.0, 20.0


def say(line: object) -> None:
    """On standard error, without breaking a bar."""
    tqdm.write(str(line), sys.stderr)


def shown(items: Iterable[Item], label: str, unit: str, total: int | None = None, done: int = 0) -> Iterator[Item]:
    """The items. Of the `total`, so many are `done` already."""
    total = done + len(items) if total is None and isinstance(items, Sized) else total
    if sys.stderr.isatty():
        with tqdm(items, label, total, leave=False, unit=unit, initial=done, delay=SECONDS_TO_BAR) as bar:
            yield from bar
        return
    began = last = time.monotonic()
    for count, item in enumerate(items, done + 1):
        yield item
        if (now := time.monotonic()) - last >= SECONDS_BETWEEN_LINES:
            last, layout = now, "{desc}: {n_fmt}/{total_fmt} [{elapsed}<{remaining}, {rate_fmt}]"
            say(tqdm.format_meter(count, total, now - began, prefix=label, unit=unit, bar_format=layout, initial=done))
