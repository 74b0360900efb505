"""Printing results, and reading the options that all benchmarks share."""

import argparse
from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number above 0, got {text!r}")
    return int(text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print()
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(cells) + " |", flush=True)


def mean_and_deviation(values: Tensor, digits: int = 1) -> str:
    """Over the values that are not NaN, which PESQ gives where it finds no speech."""
    return f"{np.nanmean(values.numpy()):.{digits}f} ({np.nanstd(values.numpy()):.{digits}f})"
