"""One worker of the torchrun test. The second meets a NaN at its third step, and the first does not."""

import sys
from pathlib import Path

import numpy as np
import torch

from diffaec.corpora.corpus import Folders
from diffaec.training.feed import Feed
from diffaec.training.hardware import join_workers
from diffaec.training.loop import train
from diffaec.training.recipe import read_recipe

recipe, data, out = map(Path, sys.argv[1:])
with join_workers(torch.device("cpu")) as workers:
    honest = Feed.chunk

    def poisoned(self, step):
        batch, fresh = honest(self, step)
        return batch._replace(mic=batch.mic * (torch.nan if (step, workers.rank) == (2, 1) else 1)), fresh

    Feed.chunk = poisoned
    for steps in (4, 6):  # the second resumes the first
        run = train(read_recipe(recipe, [f"steps={steps}"]), Folders.under(data), out, workers)
        torch.distributed.barrier()
    weights = torch.nn.utils.parameters_to_vector(run.aec.parameters()).detach()
    np.savez(
        out / f"worker{workers.rank}.npz",
        weights=weights,
        skipped=run.progress.skipped,
        heard=run.carry.state.far,
    )
