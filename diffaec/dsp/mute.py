"""A muted microphone, which gives digital silence. That says nothing of the room, so the filter keeps what it knows."""

from torch import Tensor

from diffaec.dsp.parts import Part

MUTE = Part("mute")
UNHEARD = 1e12  # a noise power beside which no update moves the filter


def _is_muted(mic: Tensor) -> Tensor:
    return (mic.abs().amax(-1, keepdim=True) == 0).to(mic.dtype)


@MUTE.stage
def silence(_: None, echo: Tensor, mic: Tensor) -> tuple[Tensor, None]:
    """An echo estimate (..., block), as a muted microphone (..., block) would record it."""
    return echo * (1 - _is_muted(mic)), None


@MUTE.stage
def distrust(_: None, noise: Tensor, mic: Tensor) -> tuple[Tensor, None]:
    """The observation noise (..., bins). An error of zero would otherwise make the filter sure of itself."""
    return noise + UNHEARD * _is_muted(mic), None
