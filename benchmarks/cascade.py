"""What joint training gives the manual's network for whole sequences, behind a canceller's filter."""

import argparse
import re
from pathlib import Path
from typing import Any

import torch

import diffaec
from benchmarks.shared.report import positive
from diffaec.config import SAMPLE_RATE
from diffaec.evaluation import compare
from diffaec.scenes import Corpus, Dice, Folders, WildScenes
from diffaec.training import train

PAGE = Path(__file__).parents[1] / "docs" / "pipelines.md"
SCORED_SECONDS = 6


def example_network() -> torch.nn.Module:
    names: dict[str, Any] = {"torch": torch}
    exec(re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL)[0], names)
    return names["Crn"]()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", default="default", metavar="NAME_OR_PATH")
    parser.add_argument("--out", type=Path, default=Path("runs/cascade"), metavar="DIR")
    parser.add_argument("--first-steps", type=positive, default=20_000, help="of the network alone, for all variants")
    parser.add_argument("--steps", type=positive, default=2000, help="of each variant and seed, from there")
    parser.add_argument("--seeds", type=positive, default=3)
    parser.add_argument("--batch", type=positive, default=16)
    parser.add_argument("--blocks", type=positive, default=250, help="of a scene")
    parser.add_argument("--calls", type=positive, default=100, help="to score on")
    parser.set_defaults(split="valid")


def run(options: argparse.Namespace) -> None:
    folders = Folders.under(options.data)
    scenes, valid, scored = (WildScenes(Corpus(folders, split)) for split in ("train", "valid", options.split))
    keys = {"batch": options.batch, "chunk_blocks": options.blocks, "scene_chunks": 1, "level": "talker"}
    keys |= {"valid_scenes": 2 * options.batch, "precision": "float32"}
    torch.manual_seed(0)
    cascade = diffaec.Cascade(diffaec.load(options.model), example_network())
    first = {"mode": "separate", "steps": options.first_steps, "learning_rate": 3e-3, "warmup_steps": 10}
    train(cascade, scenes, options.out / "first", valid=valid, device=options.device, **keys, **first)
    further = {"scenes": "wild", "learning_rate": 3e-4, "warmup_steps": 2, "valid_every": options.steps}
    result = compare(
        "joint",
        {"mode": ["separate", "joint"]},
        out=options.out / "further",
        data=folders,
        calls=scored(Dice([0], options.calls, SCORED_SECONDS * SAMPLE_RATE)),
        models={"crn": cascade},
        seeds=options.seeds,
        steps=options.steps,
        devices=[options.device],
        changes=keys | further,
    )
    print(f"\n{result.notes}\n\n{result.table()}")
