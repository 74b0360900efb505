"""`diffaec score`: measure systems on a folder of calls."""

import argparse
import json
import statistics
import sys
from typing import Any

import torch
from tqdm import tqdm

from diffaec import evaluation
from diffaec.errors import FileError
from diffaec.evaluation.measures import MEASURES


def _line(label: str, figures: dict[str, Any]) -> str:
    return f"{label}: " + ", ".join(f"{name} {figures[name]:.2f}" for name in MEASURES if figures.get(name) is not None)


def score(options: argparse.Namespace) -> int:
    torch.set_num_threads(1)
    for folder in options.outputs:
        if not folder.is_dir():
            raise FileError(folder, "is not a folder")
    systems: dict[str, Any] = {model: model for model in options.model or ["default"] * (not options.outputs)}
    systems |= {f"{folder}{'/' * (str(folder) in systems)}": folder for folder in options.outputs}
    # Standard output holds one thing only, if a program is to read it.
    told = sys.stderr if options.json or options.format else sys.stdout

    def show(row: dict[str, Any]) -> None:
        if options.json or not options.format:
            tqdm.write(json.dumps(row) if options.json else _line(f"{row['mic']}, {row['model']}", row), sys.stdout)
            sys.stdout.flush()

    try:
        scores = evaluation.score(options.folder, systems, split=options.split, rate=options.rate, on_row=show)
    except FileError:
        raise
    except ValueError as error:
        print(f"diffaec: {error}", file=sys.stderr)
        return 1
    for model in systems if scores.rows else ():
        rows = [row for row in scores.rows if row["model"] == model]
        columns = {name: [row[name] for row in rows if row[name] is not None] for name in MEASURES}
        for label, pool in (("mean", statistics.fmean), ("worst", min)):
            figures = {name: pool(values) for name, values in columns.items() if values}  # type: ignore[operator]
            print(_line(f"{model}, {label} of {len(rows)} calls", figures), file=told)
    if scores.rows:
        print(file=told)
        print(scores.table(options.format or "markdown"), end="", file=sys.stderr if options.json else sys.stdout)
    return 1 if scores.skipped else 0
