"""Checks on the pair of signals that every entry point takes."""

import torch
from torch import Tensor


def check_pair(mic: Tensor, far: Tensor) -> None:
    """Raise unless both are floating-point tensors of one shape (..., time). Reads no value."""
    for name, signal in (("mic", mic), ("far", far)):
        if not isinstance(signal, Tensor):
            raise TypeError(f"expected {name} to be a torch.Tensor, got {type(signal).__name__}")
        if not signal.is_floating_point():
            raise TypeError(
                f"expected {name} to be floating point with full scale at 1.0, got {signal.dtype}; "
                "divide 16-bit samples by 32768"
            )
    if mic.shape != far.shape or mic.ndim == 0:
        raise ValueError(
            f"expected mic and far to have the same shape (..., time), got {tuple(mic.shape)} and {tuple(far.shape)}"
        )
    if mic.device != far.device:
        raise ValueError(f"expected mic and far on the same device, got {mic.device} and {far.device}")


def signal_dtype(dtype: torch.dtype) -> torch.dtype:
    """The precision of the signal path: the filter's recursion needs float32 at least."""
    return torch.promote_types(dtype, torch.float32)
