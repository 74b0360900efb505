"""Speed and memory, on one thread. Run it on an idle machine, and read the ratios rather than the times."""

import argparse

import torch

from benchmarks.shared.report import positive
from benchmarks.shared.speed_default import time_default
from benchmarks.shared.speed_live import time_command, time_live
from benchmarks.shared.speed_training import count_launches, measure_memory, time_training
from diffaec.training.hardware import choose_device

PARTS = ("training", "default", "memory", "launches", "live", "native", "command")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--only",
        nargs="+",
        choices=PARTS,
        default=[part for part in PARTS if part != "native"],
        help="native is live without torch",
    )
    parser.add_argument("--batch", type=positive, default=32)
    parser.add_argument("--blocks", type=positive, default=125, help="of a training step; 125 are 2 s")
    parser.add_argument("--repeats", type=positive, default=3)
    parser.add_argument("--eager", action="store_true", help="leave out the compiled step")


def run(options: argparse.Namespace) -> None:
    torch.set_num_threads(1)
    device = choose_device(options.device)
    if "training" in options.only:
        time_training(device, options.batch, options.blocks, options.repeats, not options.eager)
    if "default" in options.only:
        time_default(options.repeats)
    if "memory" in options.only:
        measure_memory(device, options.batch, options.blocks)
    if "launches" in options.only:
        count_launches(device, not options.eager)
    if {"live", "native"} & set(options.only):
        time_live(options.batch, options.repeats, not options.eager, "live" in options.only)
    if "command" in options.only:
        time_command(options.repeats)
