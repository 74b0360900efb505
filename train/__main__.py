"""The command line of training."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import torch

from diffaec.scenes.corpus import Folders
from diffaec.training.hardware import choose_device, join_workers, keep_freed_memory
from diffaec.training.loop import train
from diffaec.training.recipe import read_recipe


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m train", description="Train a canceller. Run the same command again to resume."
    )
    parser.add_argument("recipe", type=Path, help="a TOML file, such as train/recipes/joint.toml")
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="holds speech/ and rir/, and may hold noise/ and music/"
    )
    parser.add_argument(
        "--speech", type=Path, metavar="DIR", help="speech, such as LibriSpeech, in place of DIR/speech"
    )
    parser.add_argument("--rooms", type=Path, metavar="DIR", help="room responses, in place of DIR/rir")
    parser.add_argument("--out", type=Path, metavar="DIR", required=True, help="for the model, checkpoint and logs")
    parser.add_argument("--steps", type=int, metavar="N", help="in place of the recipe's")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a recipe key")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    options = parser.parse_args(arguments)

    keep_freed_memory()
    torch.set_flush_denormal(True)  # decaying states otherwise end in numbers that many processors handle slowly
    try:
        recipe = read_recipe(
            options.recipe, options.set + ([] if options.steps is None else [f"steps={options.steps}"])
        )
        folders = Folders.under(options.data, options.speech, options.rooms)
        with join_workers(choose_device(options.device)) as workers:
            progress = train(recipe, folders, options.out, workers).progress
        if workers.leads:
            if not math.isfinite(progress.best_loss):
                raise ValueError("no validation gave a finite loss, so no model was written")
            print(f"{progress.step} steps, {progress.skipped} skipped; wrote {options.out / 'model.safetensors'}")
    except ValueError as error:
        print(f"train: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("train: interrupted; the same command resumes from the last checkpoint", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
