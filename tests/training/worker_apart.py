"""One worker of a torchrun test, with a folder and first weights of its own."""

import sys
from pathlib import Path

import numpy as np
import torch
from torch.nn.parallel import DistributedDataParallel

from diffaec import FileError
from diffaec.training import train
from tests.helpers import TOKENS, noisy_call, tiny
from tests.training.test_own_data import SMALL, triples, weights

torch.distributed.init_process_group("gloo")
rank, root, found = torch.distributed.get_rank(), Path(sys.argv[1]), {}
torch.manual_seed(0)
calls = triples()
for name, stops in (("resumed", (2, 4)), ("unbroken", (4,))):
    for steps in stops:
        torch.manual_seed(rank)
        model = train(
            tiny("paper"), calls, root / f"{name}-{rank}", steps=steps, decay_share=0.0, valid_every=4, **SMALL
        )
    found[name] = weights(model)
try:
    train(model, calls, root / f"unbroken-{rank}", steps=5, mode="separate", **SMALL)
except FileError as error:
    found["refusal"] = error.cause

aec = tiny("device", **TOKENS)
aec.detach_filter = True
wrapped = DistributedDataParallel(aec)
for _ in range(2):
    wrapped(*noisy_call(1, 320)).near.square().sum().backward()
np.savez(root / f"worker{rank}.npz", gradient=aec.postfilter.position.grad, **found)
torch.distributed.destroy_process_group()
