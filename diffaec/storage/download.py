"""Fetching a large file over HTTP, from where an earlier try ended."""

import http.client
import itertools
import urllib.error
import urllib.request
from pathlib import Path

from diffaec.errors import FileError
from diffaec.progress import shown

PATIENCE = 60  # seconds without an answer
MEGABYTE = 10**6
PARTIAL, PAST_THE_END = 206, 416  # HTTP's status codes


def _continue(url: str, part: Path, signature: bytes) -> bool:
    """Returns whether the file is now whole."""
    have = part.stat().st_size if part.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    with urllib.request.urlopen(request, timeout=PATIENCE) as answer:
        have, length = have if answer.status == PARTIAL else 0, answer.headers.get("Content-Length")
        total = have + int(length) if length else None
        first = b"" if have else answer.read(len(signature))
        if not have and first != signature:
            raise FileError(url, "gave something other than that archive, such as a page that asks to log in")
        pieces = iter(lambda: answer.read(MEGABYTE), b"")
        counted = shown(pieces, part.stem, "MB", total and -(-total // MEGABYTE), have // MEGABYTE)
        with open(part, "ab" if have else "wb") as file:
            file.writelines(itertools.chain([first], counted))
    return total in (None, part.stat().st_size)


def download(url: str, path: Path, signature: bytes) -> None:
    """The file, which begins with `signature`, appears only when whole. What has arrived of it is kept beside it."""
    part = path.with_name(f"{path.name}.part")
    if path.exists():
        return
    try:
        if not _continue(url, part, signature):
            raise FileError(url, "broke off; the same command goes on from there")
    except urllib.error.HTTPError as error:
        if error.code != PAST_THE_END:
            raise FileError(url, f"cannot be fetched: {error.code} {error.reason}") from error
    except (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError) as error:
        raise FileError(
            url, f"cannot be fetched ({getattr(error, 'reason', error)}); the same command resumes"
        ) from error
    part.rename(path)
