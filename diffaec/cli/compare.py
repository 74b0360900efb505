"""`diffaec compare`: train variants of a recipe, and score them on the same calls."""

import argparse

from diffaec import evaluation
from diffaec.cli.train import as_training_command
from diffaec.training.recipe import parse_value


def _compare(options: argparse.Namespace) -> int:
    vary: dict[str, list[object]] = {}
    for text in options.vary:
        key, equals, values = (part.strip() for part in text.partition("="))
        if not equals or key in vary or not all(values.split(",")):
            raise ValueError(f"--vary needs KEY=A,B and each key once, got {text!r}")
        vary[key] = [parse_value(value.strip()) for value in values.split(",")]
    same = ("out", "data", "calls", "speech", "seeds", "steps", "seconds", "test_scenes")
    settings = {name: getattr(options, name) for name in same}
    result = evaluation.compare(
        options.recipe, vary, devices=options.device or ["auto"], changes=options.set, **settings
    )
    print(f"{result.notes}\n\n{result.table()}\nWrote results.csv, table.md and curves.png to {options.out}")
    return 1 if result.skipped else 0


def compare(options: argparse.Namespace) -> int:
    return as_training_command("compare", lambda: _compare(options))
