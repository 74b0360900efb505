"""Chunks of any size in, blocks to the engine, chunks of the same size out. All at 16 kHz."""

import numpy as np

from diffaec.live.engine import Engine


def _windows(rows: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """`length` samples of each row (calls, time) from its own start, repeating the last where it runs out."""
    index = np.minimum(starts[:, None] + np.arange(length), rows.shape[-1] - 1)
    return np.take_along_axis(rows, index, -1)


def block_latency(block: int) -> int:
    """Up to a block less one sample must be collected, and overlap-add takes one block more."""
    return 2 * block - 1


class Blocks:
    """Each call counts its own blocks, so that one which is reset is exactly a new call."""

    def __init__(self, engine: Engine, calls: int) -> None:
        self._engine, self._block = engine, engine.block
        self.waiting = np.zeros(calls, np.int64)  # input samples that are not yet a block
        self._lines = np.zeros((3, calls, 2 * engine.block), engine.dtype)
        self.tails = self._lines[..., : engine.block]  # the last samples of mic, far and the output

    def process(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        """(calls, time) each."""
        calls, size = mic.shape
        if calls == 1 and size <= self._block:
            return self._one_short_chunk(mic, far, size)
        block = self._block
        inputs = np.concatenate([self.tails[:2], (mic, far)], -1, dtype=self.tails.dtype)
        blocks, waiting = np.divmod(self.waiting + size, block)
        samples, in_step = block * int(blocks.max()), bool((self.waiting == self.waiting[0]).all())

        def cut(rows: np.ndarray, start: np.ndarray, length: int) -> np.ndarray:
            return rows[:, start[0] : start[0] + length] if in_step else _windows(rows, start, length)

        made = self.tails[2]
        if samples:
            start = block - self.waiting
            near = self._engine.advance(cut(inputs[0], start, samples), cut(inputs[1], start, samples), blocks)
            made = np.concatenate([made, near], -1)
        result = cut(made, self.waiting + 1, size).copy()
        self.tails[:2], self.tails[2] = inputs[..., size:], cut(made, blocks * block, block)
        self.waiting = waiting
        return result

    def _one_short_chunk(self, mic: np.ndarray, far: np.ndarray, size: int) -> np.ndarray:
        """The same for what an audio callback brings, in place: the general way costs half as much as the engine."""
        block, lines, waiting = self._block, self._lines, self.waiting.item()
        lines[0, :, block : block + size], lines[1, :, block : block + size] = mic, far
        complete = waiting + size >= block
        if complete:
            next_block = slice(block - waiting, 2 * block - waiting)
            lines[2, :, block:] = self._engine.advance(lines[0, :, next_block], lines[1, :, next_block])
        result = lines[2, :, waiting + 1 : waiting + 1 + size].copy()
        if complete:
            lines[2, :, :block] = lines[2, :, block:]
        lines[:2, :, :block] = lines[:2, :, size : size + block]
        self.waiting[0] = (waiting + size) % block
        return result
