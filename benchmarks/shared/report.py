"""Printing results, and reading the options that all benchmarks share."""

import argparse
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from diffaec.evaluation.tables import markdown_row
from diffaec.storage.files import atomic_write


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, got {text!r}")
    return int(text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print()
    for cells in itertools.chain([header, ["---"] * len(header)], rows):
        print(markdown_row(cells), flush=True)


def save_figure(figure: Any, path: Path) -> None:
    with atomic_write(path) as temporary:
        figure.savefig(temporary, format="png", dpi=100)


def mean_and_deviation(values: Tensor, digits: int = 1) -> str:
    """Over the values that are not NaN, which PESQ gives where it finds no speech."""
    return f"{np.nanmean(values.numpy()):.{digits}f} ({np.nanstd(values.numpy()):.{digits}f})"


def mean_and_error(values: Tensor, form: str = ".1f") -> str:
    """The mean of the finite values, and its standard error."""
    values = values[values.isfinite()]
    return f"{values.mean():{form}} ± {values.std(correction=0) / len(values) ** 0.5:{form.lstrip('+')}}"
