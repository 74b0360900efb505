"""`diffaec train`, which is also `python -m train`."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import torch

from diffaec.corpora.corpus import Folders
from diffaec.corpora.demo_corpus import FOR_THE_DEMO, write_demo_corpus
from diffaec.fast.failures import first_line, is_out_of_memory
from diffaec.training import data, loop
from diffaec.training.hardware import choose_device, join_workers, keep_freed_memory
from diffaec.training.recipe import BEST_MODEL, read_recipe, refuse_idle_keys


def _train(options: argparse.Namespace, stack: ExitStack) -> int:
    is_demo = str(options.data) == "demo" and not options.data.is_dir()
    recipe = read_recipe(options.recipe, FOR_THE_DEMO * is_demo + options.set)
    recipe = recipe.with_budget(options.steps, options.seconds)
    given = {"calls": options.calls, "steps": options.steps or options.seconds, "seconds": options.seconds}
    refuse_idle_keys(options.set, [recipe], [name for name, value in given.items() if value])
    if options.calls and options.rooms:
        raise ValueError("--rooms has no effect here: the calls are given, and not simulated")
    folder = write_demo_corpus(Path(stack.enter_context(tempfile.TemporaryDirectory()))) if is_demo else options.data
    source: data.Data | Folders
    if options.calls:
        source = data.from_folder(options.calls, options.speech or (folder / "speech" if folder else None))
    elif folder is None and not options.speech:
        raise ValueError("give --data, --calls or --speech; `--data demo` needs no download")
    else:
        source = Folders.under(folder, options.speech, options.rooms)
    workers = stack.enter_context(join_workers(choose_device(options.device)))
    progress = loop.train(recipe, source, options.out, workers).progress
    if workers.leads:
        last = " in the last stage" * bool(recipe.stages)
        print(f"{progress.step} steps, {progress.skipped} skipped{last}; wrote {options.out / BEST_MODEL}")
    return 0


def as_training_command(verb: str, work: Callable[[], int]) -> int:
    """Set the process up for training, and turn what may end it into a line and an exit code."""
    keep_freed_memory()
    torch.set_flush_denormal(True)  # decaying states otherwise end in numbers that many processors handle slowly
    try:
        return work()
    except ValueError as error:
        print(f"{verb}: {error}", file=sys.stderr)
        return 1
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        print(f"{verb}: out of memory; lower batch or chunk_blocks ({first_line(error)})", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"{verb}: interrupted; the same command resumes from the last checkpoint", file=sys.stderr)
        return 130


def train(options: argparse.Namespace) -> int:
    with ExitStack() as stack:
        return as_training_command("train", lambda: _train(options, stack))
