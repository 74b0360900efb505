"""What a fixed canceller shows its network during a scene. Another network can then learn from whole chunks."""

import math
from typing import Any

import torch
from torch import Tensor

from diffaec import layout
from diffaec.config import DeviceConfig
from diffaec.dsp.control import Controls
from diffaec.dsp.framing import from_parts
from diffaec.live import native_engine
from diffaec.networks.observation import Observation
from diffaec.storage.shipped import find_model


class FixedCanceller:
    """A model file, on the native engine."""

    def __init__(self, model: str) -> None:
        if not native_engine.library():
            raise ValueError("`behind` needs the native engine: install diffaec again where there is a C compiler")
        self._model, self._engine = model, native_engine.NativeEngine(find_model(model))
        self.config = self._engine.config
        self.record_bytes = 4 * sum(math.prod(shape) for _, shape in layout.shapes(layout.OBSERVED, self.config))

    def __reduce__(self) -> Any:
        return FixedCanceller, (self._model,)

    def check_serves(self, config: DeviceConfig) -> None:
        """Raise unless it shows all that a canceller with `config` would."""
        shown = dict(layout.shapes(layout.OBSERVED, self.config))
        for name, shape in layout.shapes(layout.OBSERVED, config):
            if shown.get(name) != shape:
                raise ValueError(f"behind = {self._model!r} does not show the `{name}` that this model's network sees")

    def record(self, mic: Tensor, far: Tensor) -> Tensor:
        """(scenes, time) -> (scenes, blocks, values), for `unpack`."""
        records = [
            torch.from_numpy(self._engine.observe(*call))
            for call in zip(mic.numpy(force=True), far.numpy(force=True), strict=True)
        ]
        return records[0][None] if len(records) == 1 else torch.stack(records)

    def unpack(self, record: Tensor, config: DeviceConfig) -> tuple[Observation, Controls, Tensor]:
        """(..., values) as a canceller with `config` would show it, the controls chosen, and the error (..., block)."""
        shapes = dict(layout.shapes(layout.OBSERVED, self.config))
        pieces = record.split([math.prod(shape) for shape in shapes.values()], -1)
        arrays = {name: piece.unflatten(-1, shape) for (name, shape), piece in zip(shapes.items(), pieces, strict=True)}
        shown: dict[str, Any] = {name: arrays[name] for name, _ in layout.shapes(layout.OBSERVED, config)}
        for name in (array.name for array in layout.OBSERVED if array.is_complex):
            shown[name] = from_parts(arrays[f"{name}.real"], arrays[f"{name}.imag"])
        seen = Observation(*(shown.get(name) for name in Observation._fields))  # type: ignore[arg-type]
        return seen, Controls(*arrays["controls"].unbind(-2)), arrays["error_samples"]
