"""How many seconds of `hard` scenes one core mixes and deals out in a second."""

import argparse
import time
from contextlib import closing

import torch

from benchmarks.shared.report import positive, print_table
from diffaec.config import SAMPLE_RATE
from diffaec.scenes import Corpus, Folders
from diffaec.training.feed import Feed
from diffaec.training.hardware import keep_freed_memory
from diffaec.training.recipe import Recipe

BLOCK, CHUNK_BLOCKS, SCENE_CHUNKS = 256, 32, 22


def _rate(corpus: Corpus, batch: int, pool: int, steps: int) -> float:
    recipe = Recipe(
        scenes="hard", level="talker", batch=batch, pool=pool, chunk_blocks=CHUNK_BLOCKS, scene_chunks=SCENE_CHUNKS
    )
    with closing(Feed(recipe.source(corpus), recipe, BLOCK, [0], torch.device("cpu"))) as feed:
        feed.chunk(0), feed.chunk(1)
        began = time.process_time()
        for step in range(2, 2 + steps):
            feed.chunk(step)
        return steps * batch * CHUNK_BLOCKS * BLOCK / SAMPLE_RATE / (time.process_time() - began)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--batch", type=positive, nargs="+", default=[32, 256])
    parser.add_argument("--scenes", type=positive, default=256, help="about so many are mixed for each figure")


def run(options: argparse.Namespace) -> None:
    keep_freed_memory()
    torch.set_num_threads(1)
    corpus, rows = Corpus(Folders.under(options.data), "valid"), []
    for part in filter(None, (corpus.speech.clean, corpus.voices and corpus.voices.clean, corpus.noise, corpus.music)):
        [part.read(path) for group in part.groups for path in group]
    for batch in options.batch:
        for pool, name in enumerate(("without a pool", "with a pool")):
            rate = _rate(corpus, batch, pool, max(1, options.scenes * SCENE_CHUNKS // batch))
            rows.append([name, str(batch), f"{rate:.0f}"])
    print_table(["feed", "batch", "seconds of audio a second"], rows)
