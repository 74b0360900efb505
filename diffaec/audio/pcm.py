"""Samples with no header, or with one that a killed recorder never finished."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# FFmpeg's names, and libsndfile's for the same samples.
SUBTYPES = {"u8": "PCM_16", "s16": "PCM_16", "s24": "PCM_24", "s32": "PCM_32", "f32": "FLOAT", "f64": "DOUBLE"}
FORMATS = ("u8", *(kind + order for kind in list(SUBTYPES)[1:] for order in ("le", "be")))
SUFFIXES = (".pcm", ".raw")


@dataclass(frozen=True)
class Pcm:
    """How to read headerless audio. `format` is named as in FFmpeg, such as "s16le" or "f32le"."""

    rate: int
    format: str = "s16le"
    channels: int = 1
    start: int = 0  # in bytes

    def __post_init__(self) -> None:
        if self.format not in FORMATS or self.channels < 1:
            raise ValueError(f"expected a format among {', '.join(FORMATS)}, and a channel at least; got {self}")

    @property
    def subtype(self) -> str:
        return SUBTYPES[self.format[:3]]

    @property
    def width(self) -> int:
        return int(self.format[1:3]) // 8

    def frames(self, path: Path) -> int:
        return (path.stat().st_size - self.start) // (self.width * self.channels)

    def chunks(self, path: Path, frames: int) -> Iterator[np.ndarray]:
        """(frames, channels) in float32. A last frame that is not whole is left out."""
        size = self.width * self.channels
        with open(path, "rb") as file:
            file.seek(self.start)
            while len(raw := file.read(frames * size)) >= size:
                yield self._decode(raw[: len(raw) // size * size]).reshape(-1, self.channels)

    def _decode(self, raw: bytes) -> np.ndarray:
        big = self.format.endswith("be")
        if self.format[0] == "f":
            return np.frombuffer(raw, f"{'>' if big else '<'}f{self.width}").clip(-1e30, 1e30).astype(np.float32)
        if self.format == "u8":
            return np.frombuffer(raw, np.uint8) / np.float32(128) - 1
        wide = np.zeros((len(raw) // self.width, 4), np.uint8)
        wide[:, -self.width :] = np.frombuffer(raw, np.uint8).reshape(-1, self.width)[:, :: -1 if big else 1]
        return wide.view("<i4").astype(np.float32) / 2**31


def unfinished_wav(path: Path) -> Pcm | None:
    """The samples of a WAV or RF64 file whose sizes are zeros, ones, or from earlier in the recording."""
    with open(path, "rb") as file:
        head, chunks = file.read(12), {}
        while head[:4] in (b"RIFF", b"RF64") and len(header := file.read(8)) == 8 and header[:4] != b"data":
            size = struct.unpack("<I", header[4:])[0]
            chunks[header[:4]] = file.read(min(size, 40))
            file.seek(size + size % 2 - len(chunks[header[:4]]), 1)
        if len(chunks.get(b"fmt ", b"")) < 16 or len(header) < 8:
            return None
        start, (whole, size) = file.tell(), struct.unpack("<II", head[4:8] + header[4:])
        if len(chunks.get(b"ds64", b"")) >= 16:
            whole, size = struct.unpack("<QQ", chunks[b"ds64"][:16])
        there = path.stat().st_size - start
        file.seek(start + min(size + size % 2, there))
        following = file.read(4)
    tagged = following[:3] in (b"ID3", b"id3", b"TAG") or following in (b"LIST", b"JUNK", b"cue ", b"APET")
    stale = there > size + (1024 if size else 0) and (size == 0 or whole + 8 <= start + size + 1) and not tagged
    if not (stale or size in (0xFFFFFFFF, 0xFFFFFFFFFFFFFFFF)):
        return None
    tag, channels, rate, _, _, bits = struct.unpack("<HHIIHH", chunks[b"fmt "][:16])
    tag = int.from_bytes(chunks[b"fmt "][24:26], "little") if tag == 0xFFFE else tag
    name = "u8" if (tag, bits) == (1, 8) else f"{ {1: 's', 3: 'f'}.get(tag) }{bits}le"
    return Pcm(rate, name, channels, start) if name in FORMATS and channels else None
