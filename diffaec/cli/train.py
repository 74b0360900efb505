"""`diffaec train`, which is also `python -m train`."""

import argparse
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import torch

from diffaec.scenes.corpus import Folders
from diffaec.scenes.demo_corpus import write_demo_corpus
from diffaec.training import data, loop
from diffaec.training.checkpoint import BEST_MODEL
from diffaec.training.hardware import choose_device, join_workers, keep_freed_memory
from diffaec.training.recipe import read_recipe

# Small enough to show a falling loss within a minute or two on a CPU. `--set` overrides them.
FOR_THE_DEMO = [
    "steps=60",
    "batch=6",
    "scene_chunks=6",
    "warmup_steps=5",
    "valid_scenes=6",
    "valid_every=15",
    "fuse=false",
]


def _train(options: argparse.Namespace, stack: ExitStack) -> None:
    is_demo = str(options.data) == "demo" and not options.data.is_dir()
    steps = [] if options.steps is None else [f"steps={options.steps}"]
    recipe = read_recipe(options.recipe, FOR_THE_DEMO * is_demo + options.set + steps)
    folder = write_demo_corpus(Path(stack.enter_context(tempfile.TemporaryDirectory()))) if is_demo else options.data
    if options.calls:
        source = data.from_folder(options.calls, options.speech or (folder / "speech" if folder else None))
    elif folder is None and not (options.speech and options.rooms):
        raise ValueError("give --data, or --calls, or both --speech and --rooms; `--data demo` needs no download")
    else:
        source = data.from_corpus(recipe, Folders.under(folder, options.speech, options.rooms))
    workers = stack.enter_context(join_workers(choose_device(options.device)))
    progress = loop.train(recipe, source, options.out, workers).progress
    if workers.leads:
        print(f"{progress.step} steps, {progress.skipped} skipped; wrote {options.out / BEST_MODEL}")


def train(options: argparse.Namespace) -> int:
    keep_freed_memory()
    torch.set_flush_denormal(True)  # decaying states otherwise end in numbers that many processors handle slowly
    try:
        with ExitStack() as stack:
            _train(options, stack)
    except ValueError as error:
        print(f"train: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("train: interrupted; the same command resumes from the last checkpoint", file=sys.stderr)
        return 130
    return 0
