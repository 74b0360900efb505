"""`diffaec check`: does a device give the CPU's outputs and gradients, and how fast is it?"""

import argparse
import sys
import time
import warnings

import torch
from torch import Tensor

from diffaec import metrics
from diffaec.audio.excerpts import read_audio
from diffaec.cli.demo import DEMO_CALL
from diffaec.config import SAMPLE_RATE
from diffaec.fast.failures import COULD_NOT_COMPILE
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import load
from diffaec.torch_internals import can_compile, skipped_cuda_graphs
from diffaec.training.hardware import choose_device, has_bfloat16

# The least agreement in dB, of outputs and of gradients.
LIMITS = {torch.float32: (50, 25), torch.bfloat16: (15, 10), torch.float16: (25, 12)}


def _step(aec: Canceller, mic: Tensor, far: Tensor, precision: torch.dtype) -> tuple[list[Tensor], float]:
    """The output, the gradient of all weights, and the seconds that both took."""
    began, device = time.perf_counter(), aec.stft.window.device
    with torch.autocast(device.type, precision, enabled=precision != torch.float32):
        out = aec(mic.to(device), far.to(device))
    gradients = torch.autograd.grad(out.near.square().sum() + out.error.square().sum(), list(aec.parameters()))
    flat = torch.cat([gradient.flatten() for gradient in gradients]).cpu()
    return [out.near.detach().flatten().cpu(), flat], time.perf_counter() - began


def check(options: argparse.Namespace) -> int:
    try:
        device = choose_device(options.device)
    except ValueError as error:
        print(f"diffaec: {error}", file=sys.stderr)
        return 1
    starts = torch.linspace(1, 10, options.batch).mul(SAMPLE_RATE).long()[:, None] + torch.arange(64 * 256)
    mic, far = (torch.from_numpy(read_audio(DEMO_CALL / f"{name}.flac"))[starts] for name in ("mic", "far"))
    precisions = [torch.float32] + [torch.bfloat16] * has_bfloat16(device) + [torch.float16] * (device.type != "cpu")
    ways = ["eager"] + ["fused", *["CUDA graphs"] * (device.type == "cuda")] * (not options.eager)

    print(f"{device} against the plain loop on the CPU, {options.batch} calls of 1 s, forward and backward")
    print("| model | precision | step | output, dB | gradient, dB | seconds | times as fast | |\n" + "| --- " * 8 + "|")
    failed = False
    for model in options.model:
        plain = load(model)
        plain.fast = False
        expected, plain_seconds = _step(plain, mic, far, torch.float32)
        for precision in precisions:
            for way in ways:
                aec = load(model).to(device)
                aec.fuse, aec.cuda_graphs = way != "eager", way == "CUDA graphs"
                skips = skipped_cuda_graphs()
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    found, seconds = [_step(aec, mic, far, precision) for _ in range(3)][-1]  # the first two warm up
                causes = [str(each.message) for each in caught if str(each.message).startswith(COULD_NOT_COMPILE)]
                causes += ["torch did not record a CUDA graph"] * (aec.cuda_graphs and skipped_cuda_graphs() > skips)
                causes += ["compiling is switched off"] * (way != "eager" and not can_compile())
                for cause in causes[:1]:
                    print(f"diffaec: {cause}", file=sys.stderr)
                agreements = [metrics.erle(a, a - b).item() for a, b in zip(expected, found, strict=True)]
                agrees = all(value > limit for value, limit in zip(agreements, LIMITS[precision], strict=True))
                failed |= not agrees or bool(causes)
                verdict = "DID NOT RUN" if causes else "agrees" if agrees else "DIFFERS"
                cells = [model, str(precision).removeprefix("torch."), way, *(f"{value:.0f}" for value in agreements)]
                cells += [f"{seconds:.2f}", f"{plain_seconds / seconds:.1f}", verdict]
                print(f"| {' | '.join(cells)} |", flush=True)
    return int(failed)
