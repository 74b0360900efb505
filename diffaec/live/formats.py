"""Chunks as audio callbacks deliver them: floats, int16 or its bytes, in a row or a column."""

from typing import Any

import numpy as np

LOUDEST = 1e6  # far above any audio; the squares of much larger samples would overflow float32
FULL_SCALE = 32768
FLOAT32 = np.dtype(np.float32)
SHORTEST_COLUMN = 16  # before the batch shape is known, (n, 1) with a smaller n is one sample of n calls


def as_array(name: str, chunk: Any) -> np.ndarray:
    """Floats or int16, in the chunk's own shape."""
    if type(chunk) is not np.ndarray:
        if is_bytes(chunk):
            if len(raw := bytes(chunk)) % 2:
                raise ValueError(f"expected {name} to be bytes of 16-bit samples, got an odd number, {len(raw)}")
            return np.frombuffer(raw, np.int16)
        chunk = np.asarray(chunk)
    if chunk.dtype.kind != "f" and chunk.dtype != np.int16:
        raise TypeError(
            f"expected {name} to be floating point with full scale at 1.0, int16 or bytes, got {chunk.dtype}"
        )
    return chunk


def is_bytes(chunk: Any) -> bool:
    """Also for the buffers of sounddevice's raw streams."""
    if isinstance(chunk, np.ndarray):
        return False
    try:
        return memoryview(chunk).format in "Bbc"
    except TypeError:
        return False


def batch_shape(shape: tuple[int, ...], known: tuple[int, ...] | None) -> tuple[int, ...]:
    """Of a chunk (..., time), or () of a column (time, 1)."""
    if len(shape) == 2 and shape[:1] != known:
        if shape[1] == 1 and (shape[0] >= SHORTEST_COLUMN or not shape[0] or known in ((), (1,))):
            return (1,) if known == (1,) else ()
        if 1 < shape[1] <= 8 and shape[0] >= SHORTEST_COLUMN:
            raise ValueError(
                f"a chunk of shape {shape} looks like (time, channels): choose one channel, or transpose it"
            )
    return shape[:-1]


def are_plain(mic: Any, far: Any) -> bool:
    """Whether both are rows of float32, equally long, and with no sample that `check_finite` would refuse."""
    if type(mic) is not np.ndarray or type(far) is not np.ndarray:
        return False
    are_rows = mic.dtype is far.dtype is FLOAT32 and mic.ndim == far.ndim == 1 and len(mic) == len(far)
    return are_rows and float(np.vdot(mic, mic)) + float(np.vdot(far, far)) <= LOUDEST**2


def check_finite(name: str, samples: np.ndarray) -> None:
    """Raises for any sample that would spoil the state."""
    is_fine = samples.dtype.kind == "i" or float(np.vdot(samples, samples)) <= LOUDEST**2
    if not is_fine and not float(np.abs(samples).max()) <= LOUDEST:
        raise ValueError(f"{name} holds NaN or infinite samples, or ones beyond ±{LOUDEST:g}")


def stereo_frames(chunk: Any) -> np.ndarray:
    """A far end (..., time, 2), from that or from interleaved bytes."""
    samples = as_array("far", chunk)
    if is_bytes(chunk) and not len(samples) % 2:
        return samples.reshape(-1, 2)
    if samples.ndim < 2 or samples.shape[-1] != 2:
        raise ValueError(
            f"with far_channels=2, expected far to be (time, 2) or bytes of whole frames, got {samples.shape} samples"
        )
    return samples


def to_floats(samples: np.ndarray) -> np.ndarray:
    """With full scale at 1."""
    return samples * np.float32(1 / FULL_SCALE) if samples.dtype.kind == "i" else samples


def to_int16(samples: np.ndarray) -> np.ndarray:
    return np.rint(np.minimum(np.maximum(samples * FULL_SCALE, -FULL_SCALE), FULL_SCALE - 1)).astype(np.int16)
