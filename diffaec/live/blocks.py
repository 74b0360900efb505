"""Chunks of any size in, blocks to the engine, chunks of the same size out. All at 16 kHz."""

from collections.abc import Callable

import numpy as np

from diffaec.live.engine import Engine
from diffaec.live.lines import Lines


def _windows(rows: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """`length` samples of each call (calls, ..., time) from its own start, repeating the last where it runs out."""
    if (starts == starts[0]).all():
        return rows[..., starts[0] : starts[0] + length]
    index = np.minimum(starts[:, None] + np.arange(length), rows.shape[-1] - 1)
    return np.take_along_axis(rows, index.reshape(len(rows), *[1] * (rows.ndim - 2), -1), -1)


class Blocks:
    """Each call counts its own blocks, so that one which is reset is exactly a new call."""

    def __init__(self, engine: Engine, lines: Lines) -> None:
        self._engine, self._lines = engine, lines
        lines.add("waiting", 1)  # input samples that are not yet a block
        lines.add("inputs", 1 + engine.far_channels, engine.block)
        lines.add("made", engine.block)

    def process(self, signals: np.ndarray, watch: Callable[[np.ndarray, np.ndarray], None]) -> np.ndarray:
        """From the microphone and the far end's channels (calls, signals, time) to the result (calls, time).

        `watch` gets the first call's new blocks, of the microphone and of the echo-only result.
        """
        lines, block, size = self._lines, self._engine.block, signals.shape[-1]
        inputs, made, waiting = lines.ahead_of("inputs", signals), lines["made"], lines["waiting"][:, 0].astype(int)
        blocks, lines["waiting"][:, 0] = np.divmod(waiting + size, block)
        if samples := block * int(blocks.max()):
            whole = _windows(inputs, block - waiting, samples)
            far = whole[:, 1:] if self._engine.far_channels > 1 else whole[:, 1]
            results = self._engine.results(whole[:, 0], far, blocks)
            watch(whole[0, 0, : block * blocks[0]], results.echo_only[0, : block * blocks[0]])
            made = np.concatenate([made, results.near], -1)
        lines["made"] = _windows(made, blocks * block, block)
        return _windows(made, waiting + 1, size).copy()
