"""What the commands have in common."""

import json
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from diffaec.errors import FileError

if TYPE_CHECKING:
    from diffaec.models.canceller import Canceller


def load_model(model: str) -> "Canceller":
    import torch

    from diffaec.models.model_file import load

    torch.set_num_threads(1)  # a block's tensors are too small to gain from more
    return load(model)


def _same_file(first: Path, second: Path) -> bool:
    both_exist = os.path.exists(first) and os.path.exists(second)
    return first.samefile(second) if both_exist else os.path.realpath(first) == os.path.realpath(second)


def protect(inputs: Iterable[Path], *outputs: Path | None) -> None:
    taken = list(inputs)
    for output in filter(None, outputs):
        if any(_same_file(output, other) for other in taken):
            raise FileError(output, "is an input, or the other output, and will not be overwritten")
        taken.append(output)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(folder, f"cannot be made a folder: {error.strerror}") from error


def report_error(error: FileError, as_json: bool) -> None:
    print(f"diffaec: {error}", file=sys.stderr)
    if as_json:
        print(json.dumps({"file": str(error.path), "error": error.cause}), flush=True)
