"""How much echo the linear filter removes, by band and by level, on real calls and on a recipe's scenes.

A network learns how far to trust the filter from the scenes, so the two should look alike.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from benchmarks.shared.real_calls import read_calls
from benchmarks.shared.report import positive, print_table
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.calls import FAR_END_ONLY
from diffaec.dsp.framing import Stft, power
from diffaec.live.choice import open_engine
from diffaec.scenes import Corpus, Dice, Folders
from diffaec.training.recipe import read_recipe

BLOCK, SECONDS, SETTLING_BLOCKS = 256, 12, 190
EDGES = (100, 500, 1000, 2000, 4000, 7000, 7500, 8000)  # in Hz
LEVELS = {"soft frames": (0.5, 0.75), "loud frames": (0.75, 0.97), "loudest frames": (0.97, 1.0)}  # as quantiles
AUDIBLE_DB = 15  # of a call's loud frames over its quiet ones; below this, the figures would measure the noise


def removed(model: str, mic: np.ndarray, far: np.ndarray) -> list[float] | None:
    """Microphone over error in dB, in each band and at each level, of a call with the far end alone."""
    engine, samples = open_engine(model), len(mic) // BLOCK * BLOCK
    engine.set(engine.cold(1))
    error = engine.run(mic[None, :samples], far[None, :samples])[1][0]
    powers = power(Stft(BLOCK, "sqrt_hann")(torch.tensor(np.stack([mic[:samples], error])))).numpy()
    powers = powers[:, SETTLING_BLOCKS:] + 1e-20
    bins = [round(hertz / SAMPLE_RATE * 2 * BLOCK) for hertz in EDGES]
    frames = powers[..., bins[0] :].sum(-1)
    if np.quantile(frames[0], 0.9) < 10 ** (AUDIBLE_DB / 10) * np.quantile(frames[0], 0.1):
        return None
    rank = frames[0].argsort().argsort() / len(frames[0])
    parts = [powers[:, rank >= 0.5, low:high].sum((1, 2)) for low, high in zip(bins, bins[1:], strict=False)]
    parts += [frames[:, (low <= rank) & (rank < high)].sum(-1) for low, high in LEVELS.values()]
    return [10 * np.log10(heard / left) for heard, left in parts]


def simulated(recipe: Path, data: Path, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A recipe's scenes that have an echo, without their talkers."""
    source = read_recipe(recipe).each_stage(Path())[-1][0].source(Corpus(Folders.under(data), "valid"))
    for seed in range(count):
        scene = source(Dice([seed], 1, SECONDS * SAMPLE_RATE))
        if scene.echo.square().sum() > scene.noise.square().sum():
            yield (scene.mic - scene.near)[0].numpy(), scene.far[0].numpy()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", default="default", metavar="NAME_OR_PATH")
    parser.add_argument("--recipe", nargs="+", type=Path, default=[Path("default")])
    parser.add_argument("--scenes", type=positive, default=200)


def run(options: argparse.Namespace) -> None:
    splits = [split for split in ("valid", "hard", "fullband") if (options.data / "real" / split).is_dir()]
    real = [call for split in splits for call in read_calls(options.data, split) if call.scenario == FAR_END_ONLY]
    sets: dict[str, Iterator[tuple[np.ndarray, np.ndarray]]] = {"real calls": ((call.mic, call.far) for call in real)}
    sets |= {str(recipe): simulated(recipe, options.data, options.scenes) for recipe in options.recipe}
    rows = []
    for name, calls in sets.items():
        found = np.array([figures for call in calls if (figures := removed(options.model, *call))])
        for label, share in (("lower quartile", 0.25), ("median", 0.5), ("upper quartile", 0.75)):
            rows.append([f"{name} ({len(found)}), {label}", *(f"{x:.1f}" for x in np.quantile(found, share, 0))])
    bands = [f"{low / 1000:g} to {high / 1000:g} kHz" for low, high in zip(EDGES, EDGES[1:], strict=False)]
    print_table(["echo removed by the filter, dB", *bands, *LEVELS], rows)
