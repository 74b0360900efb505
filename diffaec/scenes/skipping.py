"""Files that cannot be used. One of them must not end a run, so each is named, skipped and counted."""

import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import TypeVar

from tqdm import tqdm

from diffaec.errors import FileError, PathName

Item = TypeVar("Item")
ATTEMPTS = 100  # to find a file that can be read, before the fault is taken for the data's


def checking(items: Collection[Item], folder: PathName, unit: str) -> Iterable[Item]:
    """The items, with a bar once checking them has taken a while."""
    return tqdm(items, desc=f"checking {folder}", unit=unit, delay=3, leave=False, disable=None)


def describe_skipped(skipped: Sequence[FileError]) -> Iterator[str]:
    for cause, count in Counter(error.cause for error in skipped).most_common():
        first = next(error.path for error in skipped if error.cause == cause)
        yield f"skipped: {first}{f' and {count - 1} more' * (count > 1)}: {cause}"


def first_readable(draw: Callable[[], Item], damaged: set[PathName]) -> Item:
    """`draw()`, and again while it meets a file whose damage no check of its ends could find.

    A damaged file stays among those drawn, so the random numbers do not depend on when it was first met.
    """
    for _ in range(ATTEMPTS - 1):
        try:
            return draw()
        except FileError as error:
            if error.path not in damaged:
                damaged.add(error.path)
                tqdm.write(f"skipped: {error} ({len(damaged)} so far)", sys.stderr)
    return draw()
