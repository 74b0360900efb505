"""A live call on a torch model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffaec.dsp import states
from diffaec.dsp.signals import signal_dtype
from diffaec.live.stream_base import Arrays, StreamBase
from diffaec.models.canceller import Canceller


def _as_array(signal: Any) -> Any:
    if not isinstance(signal, Tensor):
        return signal
    return (signal.to(signal_dtype(signal.dtype)) if signal.is_floating_point() else signal).numpy(force=True)


class Stream(StreamBase):
    """What `Canceller.stream` returns. NumPy chunks give NumPy and tensors give tensors, without gradients."""

    def __init__(self, aec: Canceller) -> None:
        window = aec.stft.window
        super().__init__(aec.config.block, np.float64 if window.dtype == torch.float64 else np.float32)
        self._aec, self._device = aec, window.device
        self._state: Any = None
        self._caller_device: torch.device | None = None

    def process(self, mic: Any, far: Any) -> Any:
        near = super().process(_as_array(mic), _as_array(far))
        self._caller_device = mic.device if isinstance(mic, Tensor) else None
        return self._as_given(near)

    def flush(self) -> Any:
        return self._as_given(super().flush())

    def _as_given(self, near: np.ndarray) -> Any:
        return near if self._caller_device is None else torch.from_numpy(near).to(self._caller_device)

    def _cold(self, calls: int) -> Arrays:
        return states.to_arrays(states.real_parts(self._aec.initial_state((calls,))))

    def _get(self) -> Arrays:
        return states.to_arrays(states.real_parts(self._state))

    def _set(self, state: Arrays) -> None:
        template = self._aec.initial_state((1,))
        values = (torch.tensor(state[name], device=self._device) for name in states.real_parts(template))
        self._state = states.from_real_parts(template, values)

    @torch.no_grad()
    def _advance(self, mic: np.ndarray, far: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        mics, fars = (torch.tensor(signal, device=self._device) for signal in (mic, far))
        common, state, pieces = int(blocks.min()) * self._block, self._state, []
        if common:
            out, state = self._aec.run(mics[:, :common], fars[:, :common], state)
            pieces.append(out.near)
        if common < mic.shape[-1]:
            out, further = self._aec.step(mics[:, common:], fars[:, common:], state)
            state = states.replace_rows(state, further, torch.tensor(blocks > blocks.min(), device=self._device))
            pieces.append(out.near)
        near = torch.cat(pieces, -1).numpy(force=True)
        self._state = state
        return near
