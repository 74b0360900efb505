"""Finding the trainable weights that no gradient reaches."""

from collections.abc import Iterable

import torch
from torch import nn

WATCHED_STEPS = 20  # more than one, since a layer that starts at zero first hides those before it
MOST_NAMED = 8


class Unreached:
    """It watches each row, since one output of a layer may be all that steers the filter."""

    def __init__(self, weights: Iterable[tuple[str, nn.Parameter]]) -> None:
        self._weights = {name: weight for name, weight in weights if weight.requires_grad}
        self._rows = {
            name: torch.ones(len(weight) if weight.ndim > 1 else 1, dtype=torch.bool, device=weight.device)
            for name, weight in self._weights.items()
        }

    def after_step(self) -> list[str]:
        """Those whose gradient has been zero in every step so far."""
        names = []
        for name, rows in self._rows.items():
            if (gradient := self._weights[name].grad) is not None:
                rows &= ~gradient.reshape(len(rows), -1).any(-1)
            if count := int(rows.sum()):
                names.append(name if count == len(rows) else f"{count} of {len(rows)} rows of {name}")
        return names[:MOST_NAMED] + [f"and {len(names) - MOST_NAMED} more"] * (len(names) > MOST_NAMED)
