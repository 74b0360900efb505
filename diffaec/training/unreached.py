"""Finding the trainable weights that no gradient reaches."""

import torch
from torch import nn

from diffaec.models.own_parts import cancellers_in

WATCHED_STEPS = 20  # more than one, since a layer that starts at zero first hides those before it
MOST_NAMED = 8


class Unreached:
    """A user's layers are watched row by row, since one output may be all that steers the filter.

    The shipped networks are not: their saturated units also get no gradient, and that is no fault.
    """

    def __init__(self, model: nn.Module, loss: nn.Module) -> None:
        named = *model.named_parameters(), *loss.named_parameters("loss")
        inner = (part for aec in cancellers_in(model) for child in aec.children() for part in child.modules())
        parts = (part for part in inner if type(part).__module__.startswith("diffaec."))
        shipped = {weight for part in parts for weight in part.parameters()}
        self._weights = {name: weight for name, weight in named if weight.requires_grad}
        self._rows = {
            name: weight.new_ones(len(weight) if weight.ndim > 1 and weight not in shipped else 1, dtype=torch.bool)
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
