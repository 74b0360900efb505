"""A live call on a torch model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffaec.config import checked_noise_reduction
from diffaec.dsp import states
from diffaec.dsp.signals import signal_dtype
from diffaec.errors import PathName
from diffaec.live.engine import Arrays, Engine, Results
from diffaec.live.stream import StreamBase
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import load
from diffaec.models.own_parts import for_inference, whole_initial_state, with_config


class TorchEngine(Engine):
    name = "torch"

    def __init__(self, aec: Canceller, comfort_noise: bool = True) -> None:
        aec = for_inference(aec)
        aec.comfort_noise &= comfort_noise
        window = aec.stft.window
        self.block, self._aec, self._device = aec.config.block, aec, window.device
        self.dtype: Any = np.float64 if window.dtype == torch.float64 else np.float32
        self.far_channels = 1 + aec.config.stereo
        self._state: Any = None

    @property
    def noise_reduction_db(self) -> float | None:
        return self._aec.noise_reduction_db

    def set_noise_reduction(self, db: float) -> None:
        self._aec.noise_reduction_db = checked_noise_reduction(db, self.noise_reduction_db is not None)

    def reconfigured(self, **changes: Any) -> "TorchEngine | None":
        changed = with_config(self._aec, **changes)
        return None if changed is None else TorchEngine(changed)

    def cold(self, calls: int) -> Arrays:
        return states.to_arrays(states.real_parts(whole_initial_state(self._aec, calls)))

    def get(self) -> Arrays:
        return states.to_arrays(states.real_parts(self._state))

    def peek(self, name: str) -> np.ndarray:
        return states.real_parts(self._state)[name].numpy(force=True)

    def set(self, state: Arrays) -> None:
        self._state = states.from_arrays(whole_initial_state(self._aec, 1), state)

    def _run(self, mic: Tensor, far: Tensor, state: Any) -> tuple[Tensor, Any]:
        """The `Results` (3, calls, time), and the next state."""
        if self.noise_reduction_db is None:
            out, state = self._aec.run(mic, far, state)
            return torch.stack([out.near, out.error, out.near]), state
        out, state = self._aec.run(mic, far, state, details=True)
        return torch.stack([out.near, out.error, out.echo_only]), state

    @torch.no_grad()
    def results(self, mic: np.ndarray, far: np.ndarray, blocks: np.ndarray | None = None) -> Results:
        mics, fars = (torch.tensor(np.ascontiguousarray(signal), device=self._device) for signal in (mic, far))
        common, state, pieces = mic.shape[-1] if blocks is None else int(blocks.min()) * self.block, self._state, []
        if common:
            piece, state = self._run(mics[:, :common], fars[..., :common], state)
            pieces.append(piece)
        if blocks is not None and common < mic.shape[-1]:
            piece, further = self._run(mics[:, common:], fars[..., common:], state)
            state = states.replace_rows(state, further, torch.tensor(blocks > blocks.min(), device=self._device))
            pieces.append(piece)
        results = torch.cat(pieces, -1)
        self._state = state
        return Results(*results.to(signal_dtype(results.dtype)).numpy(force=True))


def engine_of_file(path: PathName, comfort_noise: bool) -> TorchEngine:
    return TorchEngine(load(path), comfort_noise)


def _as_array(signal: Any) -> Any:
    if not isinstance(signal, Tensor):
        return signal
    return (signal.to(signal_dtype(signal.dtype)) if signal.is_floating_point() else signal).numpy(force=True)


class Stream(StreamBase):
    """What `Canceller.stream` returns. It also takes tensors, and answers them in kind, without gradients."""

    def __init__(self, aec: Canceller, **settings: Any) -> None:
        super().__init__(TorchEngine(aec), **settings)
        self._caller_device: torch.device | None = None

    def process(self, mic: Any, far: Any) -> Any:
        return self._like(mic, super().process(_as_array(mic), _as_array(far)))

    def play(self, far: Any) -> None:
        super().play(_as_array(far))

    def capture(self, mic: Any) -> Any:
        return self._like(mic, super().capture(_as_array(mic)))

    def flush(self) -> Any:
        return self._as_given(super().flush())

    def _like(self, mic: Any, near: Any) -> Any:
        self._caller_device = mic.device if isinstance(mic, Tensor) else None
        return self._as_given(near)

    def _as_given(self, near: Any) -> Any:
        return near if self._caller_device is None else torch.from_numpy(near).to(self._caller_device)
