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
        self._first_call = tuple(self._lines[:, 0])

    def process(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        """(calls, time) each."""
        block, size = self._block, mic.shape[-1]
        if len(mic) == 1 and size <= block:
            return self.one_short_chunk(mic[0], far[0])[None]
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

    def one_short_chunk(self, mic: np.ndarray, far: np.ndarray) -> np.ndarray:
        """The same for a block (time,) at most, in place: the general way costs half as much as the engine."""
        block, size, waiting, (mics, fars, made) = self._block, len(mic), self.waiting.item(), self._first_call
        mics[block : block + size], fars[block : block + size] = mic, far
        complete = waiting + size >= block
        if complete:
            next_block = None, slice(block - waiting, 2 * block - waiting)
            made[block:] = self._engine.advance(mics[next_block], fars[next_block])
        result = made[waiting + 1 : waiting + 1 + size].copy()
        if complete:
            made[:block] = made[block:]
        mics[:block], fars[:block] = mics[size : size + block], fars[size : size + block]
        self.waiting[0] = (waiting + size) % block
        return result
