"""A sliding minimum at three comparisons a block, whatever the window's length."""

import torch
from torch import Tensor

from diffaec.dsp.noise import Window


class MinimumQueue:
    """Stands between a `Window` and the steps that use it.

    A step is handed a window of one entry, the minimum of the real one. `sliding_minimum` then finds the
    right result, and hands back a window that holds just the new value. The queue is the classic pair of
    stacks: minima of each tail of the older values, and a running minimum of the newer.
    """

    def __init__(self, window: Window) -> None:
        self._values = list(window.values.split(1, -2))
        self._length = len(self._values)
        self._tails: list[Tensor] = []
        self._newer: Tensor | None = None

    def lend(self) -> Window:
        if not self._tails:
            self._values, self._newer = self._values[-self._length :], None
            for value in reversed(self._values):
                self._tails.append(torch.minimum(value, self._tails[-1]) if self._tails else value)
        older = self._tails.pop()
        return Window(older if self._newer is None else torch.minimum(older, self._newer))

    def take_back(self, window: Window) -> "MinimumQueue":
        value = window.values
        self._values.append(value)
        self._newer = value if self._newer is None else torch.minimum(self._newer, value)
        return self

    def window(self) -> Window:
        return Window(torch.cat(self._values[-self._length :], -2))
