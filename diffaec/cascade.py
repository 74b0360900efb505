"""A network for whole sequences behind a canceller's linear filter."""

import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from diffaec.config import SAMPLE_RATE, DeviceConfig
from diffaec.dsp.framing import pad_to_blocks
from diffaec.dsp.signals import check_pair
from diffaec.live import native_engine
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import can_be_rebuilt
from diffaec.models.other_rates import at_rate
from diffaec.models.own_parts import for_inference
from diffaec.torch_internals import is_altered, is_transformed


class Signals(NamedTuple):
    near: Tensor
    error: Tensor
    echo: Tensor


def _native(aec: Canceller) -> native_engine.NativeEngine | None:
    """An engine with the present weights, if the C library can run just this model."""
    is_suited = isinstance(aec.config, DeviceConfig) and aec.stft.window.dtype == torch.float32
    if is_suited and native_engine.library() and not any(map(is_altered, aec.modules())) and can_be_rebuilt(aec):
        with tempfile.TemporaryDirectory() as folder, suppress(native_engine.Declined):
            aec.save(path := Path(folder) / "model.safetensors")
            return native_engine.NativeEngine(path)
    return None


class Cascade(nn.Module):
    """A canceller's linear filter, and behind it any network for whole sequences, causal or not.

    The canceller's own network still steers the filter. Where no gradient has to pass the canceller, as when it is
    frozen, the C library runs it if it can.

    Args:
        aec: any canceller.
        network: `network(error, echo, far)` takes complex spectra (batch, frames, bins) in the canceller's framing,
            and returns the result's spectrum.
    """

    def __init__(self, aec: Canceller, network: nn.Module) -> None:
        if not isinstance(aec, Canceller):
            raise TypeError(f"expected first a canceller, such as diffaec.load() gives; got {type(aec).__name__}")
        super().__init__()
        self.aec, self.network = aec, network

    def forward(self, mic: Tensor, far: Tensor, sample_rate: int = SAMPLE_RATE) -> Signals:
        """With a canceller's arguments. Returns `near`, `error` and `echo`, each aligned with `mic`."""
        config, dtype = self.aec.config, self.aec.stft.window.dtype
        far = check_pair(mic, far, config.stereo)
        if sample_rate != SAMPLE_RATE:
            return at_rate(self.forward, mic, far, sample_rate, dtype, config.block)
        mic, far = mic.to(dtype), far.to(dtype)
        error = self._error(mic, far)
        return Signals(self._enhance(error, mic - error, far.mean(-2) if config.stereo else far), error, mic - error)

    def _error(self, mic: Tensor, far: Tensor) -> Tensor:
        is_traced = torch.compiler.is_compiling() or is_transformed() or mic.is_meta
        needs_graph = torch.is_grad_enabled() and any(each.requires_grad for each in (mic, far, *self.aec.parameters()))
        if is_traced or needs_graph or not mic.numel() or not (engine := _native(self.aec)):
            return self.aec(mic, far).error
        mics, fars = (
            pad_to_blocks(signal, engine.block)[None].flatten(0, mic.ndim - 1).numpy(force=True)
            for signal in (mic, far)
        )
        engine.set(engine.cold(len(mics)))
        return torch.from_numpy(engine.results(mics, fars).error[:, : mic.shape[-1]]).to(mic).reshape(mic.shape)

    def _enhance(self, error: Tensor, echo: Tensor, far: Tensor) -> Tensor:
        stft = self.aec.stft
        spectra = [stft(pad_to_blocks(x, stft.block, extra=1)[None].flatten(0, -2)) for x in (error, echo, far)]
        result = self.network(*spectra)
        if not (isinstance(result, Tensor) and result.is_complex() and result.shape == spectra[0].shape):
            raise ValueError(
                f"expected the network to return a complex spectrum of shape {tuple(spectra[0].shape)}; "
                "if it gives a mask, return mask * error"
            )
        return stft.inverse(result)[:, : error.shape[-1]].reshape(error.shape)

    def in_two_stages(self) -> tuple[native_engine.NativeEngine | Canceller, Callable[..., np.ndarray]]:
        """For `cancel`: what runs the filter, and the network as a function of arrays (channels, time)."""
        own = for_inference(self)

        @torch.no_grad()
        def enhance(*signals: np.ndarray) -> np.ndarray:
            return own._enhance(*(torch.tensor(x).to(own.aec.stft.window) for x in signals)).numpy(force=True)

        return _native(own.aec) or own.aec, enhance
