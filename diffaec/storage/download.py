"""Fetching a large file over HTTP, from where an earlier try ended."""

import http.client
import urllib.error
import urllib.request
from pathlib import Path

from tqdm import tqdm

from diffaec.errors import FileError

PATIENCE = 60  # seconds without an answer
PARTIAL, PAST_THE_END = 206, 416  # HTTP's status codes


def _continue(url: str, part: Path) -> bool:
    """Returns whether the file is now whole."""
    have = part.stat().st_size if part.exists() else 0
    request = urllib.request.Request(url, headers={"Range": f"bytes={have}-"} if have else {})
    with urllib.request.urlopen(request, timeout=PATIENCE) as answer:
        have, length = have if answer.status == PARTIAL else 0, answer.headers.get("Content-Length")
        total = have + int(length) if length else None
        bar = tqdm(desc=part.stem, initial=have, total=total, unit="B", unit_scale=True, disable=None)
        with open(part, "ab" if have else "wb") as file, bar:
            while piece := answer.read(1 << 16):
                bar.update(file.write(piece))
    return total in (None, part.stat().st_size)


def download(url: str, path: Path) -> None:
    """The file appears only when whole. What has arrived of it is kept beside it."""
    part = path.with_name(f"{path.name}.part")
    if path.exists():
        return
    try:
        if not _continue(url, part):
            raise FileError(url, "broke off; the same command goes on from there")
    except urllib.error.HTTPError as error:
        if error.code != PAST_THE_END:
            raise FileError(url, f"cannot be fetched: {error.code} {error.reason}") from error
    except (urllib.error.URLError, http.client.HTTPException, ConnectionError, TimeoutError) as error:
        raise FileError(
            url, f"cannot be fetched ({getattr(error, 'reason', error)}); the same command resumes"
        ) from error
    part.rename(path)
