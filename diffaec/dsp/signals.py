"""Checks on the pair of signals that every entry point takes."""

import torch
from torch import Tensor


def check_time_is_last(signal: Tensor) -> None:
    """soundfile gives (time, channels), which would pass for very many calls of a sample or two."""
    if signal.ndim > 1 and signal.shape[-1] <= 8 and signal.shape[-2] >= 80:
        raise ValueError(
            f"expected signals (..., time), but {tuple(signal.shape)} looks like (time, channels): transpose it"
        )


def check_pair(mic: Tensor, far: Tensor, stereo: bool = False) -> Tensor:
    """Raise unless both are floating point (..., time). Returns `far` with the batch of `mic`. Reads no value."""
    if stereo and isinstance(far, Tensor):
        if far.shape[-2:-1] != (2,):
            raise ValueError(f"expected a far end of shape (..., 2, time) for far_channels=2, got {tuple(far.shape)}")
        return torch.stack([check_pair(mic, channel) for channel in far.unbind(-2)], -2)
    for name, signal in (("mic", mic), ("far", far)):
        if not isinstance(signal, Tensor):
            raise TypeError(f"expected {name} to be a torch.Tensor, got {type(signal).__name__}")
        if not signal.is_floating_point():
            raise TypeError(
                f"expected {name} to be floating point with full scale at 1.0, got {signal.dtype}; "
                "divide 16-bit samples by 32768"
            )
        check_time_is_last(signal)
    sizes = zip(reversed(far.shape[:-1]), reversed(mic.shape[:-1]), strict=False)
    if not 0 < far.ndim <= mic.ndim or far.shape[-1] != mic.shape[-1] or any(a not in (1, b) for a, b in sizes):
        raise ValueError(
            f"expected mic and far to have the same shape (..., time), or far one that broadcasts, "
            f"got {tuple(mic.shape)} and {tuple(far.shape)}"
        )
    batch, missing = far.shape[:-1], (1,) * (mic.ndim - far.ndim)
    if (*batch, *missing) != (*missing, *batch) and all(a in (1, b) for a, b in zip(batch, mic.shape, strict=False)):
        raise ValueError(
            f"a far end of shape {tuple(far.shape)} fits more than one dimension of {tuple(mic.shape)}: "
            "give it as many dimensions as the microphone, with 1 where it is shared"
        )
    if mic.device != far.device:
        raise ValueError(f"expected mic and far on the same device, got {mic.device} and {far.device}")
    return far.expand_as(mic)


def signal_dtype(dtype: torch.dtype) -> torch.dtype:
    """The precision of the signal path: the filter's recursion needs float32 at least."""
    return torch.promote_types(dtype, torch.float32)
