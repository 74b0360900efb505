"""A canceller with two results: echo only, which is all that the microphone heard but the echo, and speech.

The noise reduction chooses a point between them.
"""

from typing import NamedTuple

from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp.ceiling import limit_bursts
from diffaec.dsp.framing import Stft


class ResultsState(NamedTuple):
    overlap: Tensor  # (..., block); of the echo-only result
    echo_only: Tensor  # (..., block); its latest block
    speech_probability: Tensor  # (..., 1); of the latest frame


def initial_results(config: DeviceConfig, zero: Tensor) -> ResultsState:
    silence = zero.new_zeros(*zero.shape, config.block)
    return ResultsState(silence, silence, zero.unsqueeze(-1))


def blend(speech: Tensor, echo_only: Tensor, noise_reduction_db: float) -> Tensor:
    """The speech, and the rest of the room so many dB down."""
    return speech + (echo_only - speech) * 10 ** (-noise_reduction_db / 20)


def keep(state: ResultsState, stft: Stft, echo_only: Tensor, speech_probability: Tensor, mic: Tensor) -> ResultsState:
    """Make a block of the `echo_only` spectrum (..., bins). `mic` (..., block) is as late as that block."""
    block, overlap = stft.synthesise(echo_only, state.overlap)
    return ResultsState(overlap, limit_bursts(block, mic), speech_probability)
