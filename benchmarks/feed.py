"""How many seconds of `hard` scenes one core mixes and deals out in a second."""

import argparse
from pathlib import Path

from benchmarks.shared.processes import HERE, release_of, run_in
from benchmarks.shared.report import positive, print_table

# It uses only what every release has, so that another checkout's package can run it too.
_MEASURE = """
import sys, time, torch
from pathlib import Path
from diffaec.scenes import Corpus, Folders
from diffaec.training.feed import Feed
from diffaec.training.hardware import keep_freed_memory
from diffaec.training.recipe import Recipe
from diffaec.training.start import scene_source

keep_freed_memory()
torch.set_num_threads(1)
batch, steps, pool = map(int, sys.argv[2:])
keys = {"pool": 1} if pool else {}
recipe = Recipe(scenes="hard", level="talker", batch=batch, chunk_blocks=32, scene_chunks=22, **keys)
corpus = Corpus(Folders.under(Path(sys.argv[1])), "valid")
for part in filter(None, (corpus.speech, corpus.voices, corpus.noise, corpus.music)):
    [part.read(path) for group in part.groups for path in group]
feed = Feed(scene_source(recipe, corpus), recipe, 256, [0], torch.device("cpu"))
feed.chunk(0), feed.chunk(1)
began = time.process_time()
for step in range(2, 2 + steps):
    feed.chunk(step)
print(steps * batch * 32 * 256 / 16000 / (time.process_time() - began))
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--against", type=Path, metavar="DIR", help="a checkout of another release, to compare with")
    parser.add_argument("--batch", type=positive, nargs="+", default=[32, 256])
    parser.add_argument("--scenes", type=positive, default=256, help="about so many are mixed for each figure")


def run(options: argparse.Namespace) -> None:
    rows, data = [], options.data.resolve()
    cases = {release_of(options.against): (options.against, False)} if options.against else {}
    cases |= {"without a pool": (HERE, False), "with a pool": (HERE, True)}
    for batch in options.batch:
        steps = max(1, options.scenes * 22 // batch)
        rates = [
            float(run_in(checkout, "-c", _MEASURE, data, batch, steps, int(pool))) for checkout, pool in cases.values()
        ]
        rows += [
            [name, str(batch), f"{rate:.0f}", f"{rate / rates[0]:.2f}"] for name, rate in zip(cases, rates, strict=True)
        ]
    print_table(["feed", "batch", "seconds of audio a second", "over the first"], rows)
