"""`diffaec check`: does a device give the CPU's outputs and gradients, and how fast is it?"""

import argparse
import math
import sys
import time
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffaec import metrics
from diffaec.config import SAMPLE_RATE
from diffaec.dsp.states import map_state
from diffaec.fast.failures import COULD_NOT_COMPILE
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import load
from diffaec.torch_internals import can_compile
from diffaec.training.hardware import choose_device, has_bfloat16

BLOCKS = 32
# The least agreement in dB, of the median call's output and of the gradient.
LIMITS = {torch.float32: (50, 25), torch.bfloat16: (15, 10), torch.float16: (25, 12)}


def made_voice(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Syllables of a gliding buzz with some breath. It needs no audio library, which a GPU's image may lack."""

    def wandering(hertz: int) -> np.ndarray:
        places = np.arange(samples) * hertz / SAMPLE_RATE
        return np.interp(places, np.arange(places[-1] + 1), rng.random(math.ceil(places[-1] + 1)))

    phase = 2 * np.pi / SAMPLE_RATE * np.cumsum(rng.uniform(90, 200) * (1 + 0.3 * wandering(4)))
    buzz = sum(np.sin(harmonic * phase) * wandering(8) ** 2 / harmonic for harmonic in range(1, 29))
    voice = (buzz + 0.1 * wandering(8) * rng.standard_normal(samples)) * (wandering(6) - 0.2).clip(0)
    return (0.1 * voice + 0.001 * rng.standard_normal(samples)).astype(np.float32)


def _warmed_up(aec: Canceller, calls: int) -> tuple[Tensor, Tensor, Any]:
    """Signals, and the state that their beginning has left. A filter's cold start would amplify any rounding."""
    rng, samples = np.random.default_rng(0), BLOCKS * aec.config.block
    near, far = torch.tensor(np.array([made_voice(rng, 2 * samples) for _ in range(2 * calls)])).chunk(2)
    mic = (near + far.roll(100, -1)) / 2
    with torch.no_grad():
        _, state = aec.run(mic[:, :samples], far[:, :samples], aec.initial_state((calls,)))
    return mic[:, samples:], far[:, samples:], state


def _step(aec: Canceller, inputs: tuple[Tensor, Tensor, Any], precision: torch.dtype) -> tuple[list[Tensor], float]:
    """The output (calls, time), the gradient of all weights, and the seconds that both took."""
    began, device = time.perf_counter(), aec.stft.window.device
    with torch.autocast(device.type, precision, enabled=precision != torch.float32):
        out, _ = aec.run(*map_state(lambda tensor: tensor.to(device), inputs))
    gradients = torch.autograd.grad(out.near.square().sum() + out.error.square().sum(), list(aec.parameters()))
    flat = torch.cat([gradient.flatten() for gradient in gradients]).cpu()
    return [out.near.detach().cpu(), flat], time.perf_counter() - began


def check(options: argparse.Namespace) -> int:
    try:
        device = choose_device(options.device)
    except ValueError as error:
        print(f"diffaec: {error}", file=sys.stderr)
        return 1
    precisions = [torch.float32] + [torch.bfloat16] * has_bfloat16(device) + [torch.float16] * (device.type != "cpu")

    print(f"{device} against the plain loop on the CPU, {options.batch} calls of {BLOCKS} blocks, forward and backward")
    print("| model | precision | step | output, dB | gradient, dB | seconds | |\n" + "| --- " * 7 + "|")
    failed = False
    for model in options.model:
        plain = load(model)
        plain.fast = False
        inputs = _warmed_up(plain, options.batch)
        expected, _ = _step(plain, inputs, torch.float32)
        for precision in precisions:
            for fuse in (False,) if options.eager else (False, True):
                aec = load(model).to(device)
                aec.fuse = fuse
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    found, seconds = [_step(aec, inputs, precision) for _ in range(2)][-1]  # the first warms up
                causes = [str(each.message) for each in caught if str(each.message).startswith(COULD_NOT_COMPILE)]
                causes += ["compiling is switched off"] * (fuse and not can_compile())
                for cause in causes[:1]:
                    print(f"diffaec: {cause}", file=sys.stderr)
                agreements = [metrics.erle(a, a - b).median().item() for a, b in zip(expected, found, strict=True)]
                agrees = all(value > limit for value, limit in zip(agreements, LIMITS[precision], strict=True))
                failed |= not agrees or bool(causes)
                verdict = "DID NOT RUN" if causes else "agrees" if agrees else "DIFFERS"
                cells = [model, str(precision).removeprefix("torch."), "compiled" if fuse else "eager"]
                cells += [*(f"{value:.0f}" for value in agreements), f"{seconds:.2f}", verdict]
                print(f"| {' | '.join(cells)} |", flush=True)
    return int(failed)
