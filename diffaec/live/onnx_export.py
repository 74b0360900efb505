"""A canceller's `step` as one ONNX file with explicit state. docs/live.md describes the file."""

import copy
import json
import logging
import warnings
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from diffaec import layout
from diffaec.config import SAMPLE_RATE
from diffaec.dsp import states
from diffaec.dsp.replaceable import replacing
from diffaec.errors import PathName
from diffaec.fast.for_onnx import onnx_replacements
from diffaec.fast.pairs import AsPairs, Pair
from diffaec.live.onnx_engine import EXPORT_FILE, SETTING, OnnxEngine
from diffaec.live.torch_engine import TorchEngine
from diffaec.models.canceller import Canceller
from diffaec.models.own_parts import copy_of, probe_call, whole_initial_state
from diffaec.storage.files import atomic_write

OPSET = 20
LEAST_AGREEMENT_DB = 30  # rounding to float32 alone leaves the default model about 45 dB on this call


class _RealStep(nn.Module):
    """`step` on a flat list of real tensors: the state, and last any noise reduction."""

    def __init__(self, aec: Canceller) -> None:
        super().__init__()
        self.aec = aec
        self.template = whole_initial_state(aec, 1)
        self.replacements = onnx_replacements(aec.config.block)

    def forward(self, mic: Tensor, far: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        aec, setting = copy.copy(self.aec), state[len(states.real_parts(self.template)) :]
        if setting:
            aec.noise_reduction_db, state = cast(float, setting[0]), state[:-1]
        with replacing(self.replacements), AsPairs():
            out, after = aec.step(mic, far, states.from_real_parts(self.template, state, Pair))
        # Copies, since ONNX wants a name of its own for each output.
        return tuple(tensor.clone() for tensor in (out.near, out.mask, *states.real_parts(after).values(), *setting))


def _fill_value(name: str, tensor: Tensor) -> str:
    value = tensor.flatten()[0]
    if not (tensor == value).all():
        raise ValueError(f"cannot export: the initial {name} is not one number throughout")
    return repr(value.item())


def _simplify(model: Any) -> None:
    """The exact parts of the exporter's optimiser. At this size, ONNX Runtime's time goes by the node."""
    from onnx_ir.passes import common
    from onnxscript.optimizer import fold_constants

    common.InlinePass()(model)
    for _ in range(2):
        fold_constants(model, onnx_shape_inference=True)
        common.RemoveUnusedNodesPass()(model)
    common.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0)(model)
    common.DeduplicateInitializersPass()(model)
    common.IdentityEliminationPass()(model)
    common.CommonSubexpressionEliminationPass()(model)
    common.OutputFixPass()(model)
    common.NameFixPass()(model)


def _convert(step: _RealStep, inputs: dict[str, Tensor], outputs: list[str]) -> Any:
    """Run torch's exporter, without its remarks on packages and operators that play no part here."""
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore")
            program: Any = torch.onnx.export(
                step,
                tuple(inputs.values()),
                input_names=list(inputs),
                output_names=outputs,
                opset_version=OPSET,
                dynamo=True,
                verbose=False,
                optimize=False,  # its optimiser takes an added 1e-9 for zero, which divides by zero in silence
            )
        _simplify(program.model)
        return program.model_proto
    finally:
        logger.setLevel(level)


def _agreement_db(aec: Canceller, path: PathName) -> float:
    """Of the export's result with torch's. A result that is almost silent is judged against the microphone."""
    engines = TorchEngine(aec), OnnxEngine(path)
    mic, far = (signal.numpy() for signal in probe_call(aec, 1))
    for engine in engines:
        engine.set(engine.cold(1))
    expected, found = (engine.advance(mic, far) for engine in engines)
    wanted = np.square(expected).sum() + 1e-4 * np.square(mic).sum()
    return float(10 * np.log10(wanted / (np.square(expected - found).sum() + 1e-20)))


def export(aec: Canceller, path: PathName) -> None:
    """Write the whole step of `aec`, for one call in float32, to `path`. Needs the `onnx` extra.

    The export is first run on a short call. If its result is not torch's, this raises ValueError and writes nothing.
    """
    if not isinstance(aec, Canceller):
        raise TypeError(f"only a canceller has a step to export, got {type(aec).__name__}; export the one inside it")
    import onnx
    import onnxruntime  # noqa: F401 (these two would be missed only after seconds of work)
    import onnxscript  # noqa: F401

    with atomic_write(path) as temporary:
        aec = copy_of(aec).cpu().float().eval()
        aec.fuse = False
        step = _RealStep(copy_of(aec)).eval()
        state = {name: tensor.clone() for name, tensor in states.real_parts(step.template, "state").items()}
        if aec.noise_reduction_db is not None:
            state[f"state.{SETTING}"] = torch.tensor([[aec.noise_reduction_db]], dtype=torch.float32)
        block = aec.config.block
        inputs = {"mic": torch.zeros(1, block), "far": torch.zeros(1, *[2] * aec.config.stereo, block), **state}
        model = _convert(step, inputs, ["near", "mask", *(name.replace("state", "next", 1) for name in state)])
        for node in model.graph.node:
            del node.metadata_props[:]  # stack traces, with this computer's paths
        adds_noise = any(f"state.{array.name}" in state for array in (layout.SEEDS, layout.TALKER))
        metadata = {
            "kind": f"diffaec {EXPORT_FILE.kind}",
            "format_version": str(EXPORT_FILE.version),
            "sample_rate": str(SAMPLE_RATE),
            "block": str(block),
            "comfort_noise": json.dumps(bool(aec.comfort_noise) and adds_noise),
            "initial_state": json.dumps({name: _fill_value(name, tensor) for name, tensor in state.items()}),
        }
        onnx.helper.set_model_props(model, metadata)
        temporary.write_bytes(model.SerializeToString())
        if not (agreement := _agreement_db(aec, temporary)) >= LEAST_AGREEMENT_DB:
            raise ValueError(
                f"cannot export: the export's result agrees with torch's to only {agreement:.0f} dB. A part of your "
                "own must draw no random numbers, and keep all that it remembers in its state"
            )
