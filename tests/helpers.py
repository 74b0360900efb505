import functools
import tempfile
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile
import soxr
import torch

from diffaec import DeviceCanceller, DeviceConfig, PaperCanceller, PaperConfig
from diffaec.cli.demo import DEMO_CALL
from diffaec.dsp import states
from diffaec.earlier.configs import FIRST_DEFAULTS
from diffaec.fast.unroll import gather
from diffaec.live.native_engine import NativeEngine
from diffaec.live.stream import StreamBase
from diffaec.storage.shipped import SHIPPED

RATE = 16000
EVERY_PART = dict.fromkeys(["loudspeaker", "declip", "envelopes", "leakage", "holes", "replies"], True) | {
    "slow_memory": 0.9,
    "comfort_noise": 0.05,
    "kept_noise": 0.2,
}
LATER_PARTS = {"dc_blocker": True, "overload": True, "mute": True, "sidetone_blocks": 2}
TOKENS = LATER_PARTS | {"network": "tokens", "summary_width": 5, "channels": 5, "partitions": 4, "second_partitions": 2}
KINDS = ["paper", "device"]


def tiny(kind, **changes):
    """An untrained model with blocks of 32 samples."""
    if kind == "paper":
        return PaperCanceller(PaperConfig(**{"block": 32, "partitions": 3, "width": 8, "minimum_blocks": 5} | changes))
    sizes = {"block": 32, "partitions": 3, "width": 8, "bands": 6, "delay_blocks": 6}
    return DeviceCanceller(DeviceConfig(**FIRST_DEFAULTS | sizes | EVERY_PART | changes))


def agreement(expected, found):
    """In dB: the energy of `expected` over that of the difference."""
    expected, found = (np.asarray(x.detach() if torch.is_tensor(x) else x, np.float64) for x in (expected, found))
    assert expected.shape == found.shape
    assert expected.any()
    return 10 * (np.log10(np.sum(expected**2)) - np.log10(np.sum((expected - found) ** 2) + 1e-300))


def loss_db(before, after):
    return 10 * np.log10(np.sum(np.square(before)) / (np.sum(np.square(after)) + 1e-30))


def noisy_call(*shape, dtype=torch.float32):
    far = 0.1 * torch.randn(*shape, dtype=dtype)
    return 0.5 * far.roll(5, -1) + 0.02 * torch.randn(*shape, dtype=dtype), far


def plain_loop(aec, mic, far, oracle=None):
    """The definition: `step`, once a block, with nothing replaced."""
    state, outputs = aec.initial_state(mic.shape[:-1]), []
    for index, blocks in enumerate(zip(mic.split(aec.config.block, -1), far.split(aec.config.block, -1), strict=True)):
        output, state = aec.step(*blocks, state, None if oracle is None else oracle[..., index, :])
        outputs.append(output)
    return gather(outputs), state


@functools.cache
def demo_call():
    """The far end talks alone until 7 s."""
    return tuple(soundfile.read(DEMO_CALL / f"{name}.flac", dtype="float32")[0] for name in ("mic", "far"))


def room(seed, t60=0.2, taps=3000):
    """Decaying noise behind a direct path, with unit energy."""
    response = np.random.default_rng(seed).standard_normal(taps) * 10 ** (-3 * np.arange(taps) / (t60 * RATE))
    response[0] = 15
    return (response / np.linalg.norm(response)).astype(np.float32)


def echo_of(far, seed=0, delay=0):
    return scipy.signal.fftconvolve(np.pad(far, (delay, 0)), room(seed))[: len(far)].astype(np.float32)


def run_natively(aec, mic, far):
    """Near end, error and state of `aec.run` on (calls, time), in a fraction of its time."""
    with tempfile.TemporaryDirectory() as folder:
        aec.save(path := Path(folder) / "model.safetensors")
        engine = NativeEngine(path)
    engine.set(engine.cold(len(mic)))
    near, error = map(torch.tensor, engine.run(mic.numpy(), far.contiguous().numpy()))
    return near, error, states.from_arrays(aec.initial_state((len(mic),)), engine.get())


class _Disguised:
    """A native engine that a stream does not know for one."""

    def __init__(self, engine):
        self.engine = engine

    def __getattr__(self, name):
        return getattr(self.engine, name)

    def reconfigured(self, **changes):
        return _Disguised(self.engine.reconfigured(**changes))


def through_python(model="default", **settings):
    """A stream that takes the way of the torch and ONNX engines, in a fraction of their time."""
    return StreamBase(_Disguised(NativeEngine(SHIPPED[model])), **settings)


def call_with_path_change(seconds=16):
    mic, far = (np.resize(signal, seconds * RATE) for signal in demo_call())
    half = len(far) // 2
    return np.concatenate([mic[:half], echo_of(far, 1, 3000)[half:] + 0.3 * mic[:half]]), far


def speech(seed, seconds):
    """Snippets of the demo's voice at many speeds, so that nothing repeats."""
    rng, pieces = np.random.default_rng(seed), []
    voice = np.concatenate([demo_call()[1][RATE // 4 : 5 * RATE], demo_call()[1][25 * RATE // 4 : 10 * RATE]])
    while sum(map(len, pieces)) < seconds * RATE:
        pieces.append(soxr.resample(voice[rng.integers(len(voice) - RATE) :][:RATE], rng.uniform(0.6, 1.3), 1, "QQ"))
    return np.concatenate(pieces)[: seconds * RATE]
