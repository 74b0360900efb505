"""Files that cannot be used. One of them must not end a run, so each is named, skipped and counted."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from diffaec.errors import FileError, PathName
from diffaec.progress import say

Item = TypeVar("Item")
ATTEMPTS = 100  # to find a file that can be read, before the fault is taken for the data's


def by_cause(errors: Sequence[FileError]) -> Iterator[str]:
    for cause, count in Counter(error.cause for error in errors).most_common():
        first = next(error.path for error in errors if error.cause == cause)
        yield f"{first}{f' and {count - 1} more' * (count > 1)}: {cause}"


def describe_skipped(skipped: Sequence[FileError]) -> Iterator[str]:
    return (f"skipped: {line}" for line in by_cause(skipped))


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
                say(f"skipped: {error} ({len(damaged)} so far)")
    return draw()
