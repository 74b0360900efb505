"""What happened inside a canceller during one call."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffaec import metrics
from diffaec.config import SAMPLE_RATE
from diffaec.dsp.framing import pad_to_blocks, power
from diffaec.dsp.signals import check_pair
from diffaec.fast.unroll import gather
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import load
from diffaec.models.own_parts import copy_of

SHOWN_DB = 80  # of a spectrogram


@dataclass(frozen=True)
class Trace:
    """NumPy arrays. Those of the filter are None for a model without one, or with one of your own.

    Attributes:
        times: (blocks,); the end of each block, in seconds.
        near: (time,); the result.
        spectrograms: (blocks, bins) in dB, of "far end", "microphone", "filter's error" and "result".
        mask: (blocks, bins).
        filter_erle: (blocks,); the microphone over the filter's error in dB, averaged over about 0.2 s.
        erle: (blocks,); likewise over the result. Both fall wherever the talker, rightly kept, speaks.
        step_size: (blocks, bins); Λ, averaged over the partitions.
        delay_ms: (blocks,); of the strongest tap.
        impulse_response: (taps,); the echo path as learnt at the end.
        true_response: (taps,), if it was given.
        misalignment: (blocks,) in dB, if so.
    """

    times: np.ndarray
    near: np.ndarray
    spectrograms: dict[str, np.ndarray]
    mask: np.ndarray
    filter_erle: np.ndarray
    erle: np.ndarray
    step_size: np.ndarray | None = None
    delay_ms: np.ndarray | None = None
    impulse_response: np.ndarray | None = None
    true_response: np.ndarray | None = None
    misalignment: np.ndarray | None = None

    def plot(self) -> Any:
        """A matplotlib Figure."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(13, 11), layout="constrained")
        panels = iter(figure.subplots(5, 2).flat)

        def image(title: str, values: np.ndarray, low: float, high: float) -> None:
            axes, extent = next(panels), (0, self.times[-1], 0, SAMPLE_RATE / 2000)
            shown = axes.imshow(
                values.T, origin="lower", aspect="auto", extent=extent, vmin=low, vmax=high, cmap="magma"
            )
            axes.set(title=title, xlabel="s", ylabel="kHz")
            figure.colorbar(shown, pad=0.01)

        def lines(title: str, unit: str, places: np.ndarray, curves: dict[str, np.ndarray | None]) -> None:
            axes = next(panels)
            for label, values in curves.items():
                if values is not None:
                    axes.plot(places[: len(values)], values[: len(places)], label=label, linewidth=1)
            axes.set(title=title, xlabel=unit, xlim=(places[0], max(places[-1], places[0] + 1e-3)))
            if len(axes.lines) > 1:
                axes.legend()

        for name, values in self.spectrograms.items():
            top = self.spectrograms[name if name == "far end" else "microphone"].max()
            image(f"{name}, dB", values, top - SHOWN_DB, top)
        image("mask", self.mask, 0, 1)
        lines("ERLE, dB", "s", self.times, {"filter": self.filter_erle, "result": self.erle.clip(max=60)})
        if self.step_size is not None and self.impulse_response is not None:
            steps = 10 * np.log10(self.step_size + 1e-20)
            image("step size, dB", steps, steps.max() - SHOWN_DB, steps.max())
            lines("delay, ms", "s", self.times, {"delay": self.delay_ms})
            taps = np.flatnonzero(self.impulse_response).max(initial=0) + 1
            responses = {"true": self.true_response, "learnt": self.impulse_response}
            lines("impulse response", "ms", np.arange(taps) * 1000 / SAMPLE_RATE, responses)
        if self.misalignment is not None:
            lines("misalignment, dB", "s", self.times, {"misalignment": self.misalignment})
        for unused in panels:
            unused.remove()
        return figure


def _inside(aec: Canceller, state: Any, response: Tensor | None) -> dict[str, Tensor]:
    try:
        found = {"step_size": aec.step_size(state).mean(-2), "delay_ms": aec.echo_delay(state) * 1000 / SAMPLE_RATE}
    except (ValueError, NotImplementedError):
        return {}
    return (
        found
        if response is None
        else found | {"misalignment": metrics.misalignment(response, aec.impulse_response(state))}
    )


@torch.no_grad()
def trace(aec: Any, mic: Any, far: Any, response: Any = None) -> Trace:
    """Run one call block by block.

    Args:
        aec: a canceller, a shipped name or a model file.
        mic, far: arrays or tensors (time,) at 16 kHz.
        response: the true echo path (taps,), bulk delay included, if it is known.
    """
    aec = load(aec) if isinstance(aec, str | os.PathLike) else copy_of(aec).eval()
    mic, far = map(torch.as_tensor, (mic, far))
    far, block, like = check_pair(mic, far, aec.config.stereo), aec.config.block, aec.stft.window
    if mic.ndim != 1 or not len(mic):
        raise ValueError(f"expected one call of shape (time,), got {tuple(mic.shape)}")
    time, response = len(mic), None if response is None else torch.as_tensor(response).to(like)
    mic, far = (pad_to_blocks(signal.to(like), block, extra=1) for signal in (mic, far))
    state, outputs, seen = aec.initial_state(), [], []
    for blocks in zip(mic.split(block), far.split(block, -1), strict=True):
        output, state = aec.step(*blocks, state)
        outputs.append(output)
        seen.append(_inside(aec, state, response))

    late, error, _, mask = gather(outputs)
    signals = {"far end": far.reshape(-1, len(mic)).mean(0), "microphone": mic, "filter's error": error}
    signals = {name: signal[:-block] for name, signal in signals.items()} | {"result": late[block:]}
    found = {name: torch.stack([each[name] for each in seen[:-1]]) for name in seen[0]}
    found |= {"impulse_response": aec.impulse_response(state)} if found else {}
    found |= {} if response is None else {"true_response": response}
    found |= {"near": late[block : block + time], "mask": mask[:-1]}
    for name, signal in (("filter_erle", "filter's error"), ("erle", "result")):
        found[name] = metrics.erle_over_time(signals["microphone"], signals[signal], block)
    return Trace(
        times=np.arange(1, len(mask)) * block / SAMPLE_RATE,
        spectrograms={
            name: 10 * (power(aec.stft(signal)) + 1e-12).log10().numpy(force=True) for name, signal in signals.items()
        },
        **{name: values.numpy(force=True) for name, values in found.items()},
    )
