"""What the third release stored. Its own code wrote `stored/third-release`, where `default` is `default-3`."""

from pathlib import Path

import numpy as np
import pytest
import soxr

from diffaec.runtime import Stream
from tests.helpers import RATE, agreement, demo_call, loss_db

STORED = Path(__file__).parent / "stored" / "third-release"
CALL = [signal[5 * RATE : 8 * RATE] for signal in demo_call()]


@pytest.mark.parametrize("engine", ["native", pytest.param("torch", marks=pytest.mark.slow)])
def test_default_3_goes_on_from_a_state_as_default_did(engine):
    stream = Stream("default-3", engine=engine)
    stream.restore(STORED / "default-after-5-s.safetensors")
    assert agreement(np.load(STORED / "default-near.npy"), stream.process(*CALL)[-8000:]) > 50


def test_the_new_default_goes_on_from_that_state_without_learning_the_room_again():
    mic, far = (signal[: 3 * RATE // 2] for signal in CALL)  # the far end speaks again at 6.2 s
    restored, cold = Stream(), Stream()
    restored.restore(STORED / "default-after-5-s.safetensors")
    assert loss_db(mic[RATE:], restored.process(mic, far)[RATE:]) > 20
    cold.process(mic, far)
    assert loss_db(*(stream.state_dict()["state.error"] for stream in (cold, restored))) > 6


@pytest.mark.parametrize("engine", ["native", "torch"])
def test_a_stream_state_at_two_rates_gives_what_it_gave(engine):
    stream = Stream(STORED.parent / "1" / "device.safetensors", sample_rate=48000, far_rate=24000, engine=engine)
    stream.restore(STORED / "device-at-48000.safetensors")
    rates = zip(demo_call(), (48000, 24000), strict=True)
    mic, far = (soxr.resample(x[8 * RATE : 9 * RATE], RATE, rate)[rate // 8 :][: rate // 16] for x, rate in rates)
    results = np.load(STORED / "device-at-48000.npy"), stream.process(mic, far)
    assert agreement(*results) > 20  # that release's gain above 6.5 kHz was up to 1 dB lower
    assert agreement(*(soxr.resample(result * np.hanning(3000), 48000, 12000) for result in results)) > 50


def test_an_export_gives_what_its_model_gave():
    stream, (mic, far) = Stream(STORED / "device.onnx"), (signal[8000:10000] for signal in demo_call())
    out = np.concatenate([stream.process(mic, far), stream.flush()])[stream.latency :]
    assert agreement(np.load(STORED / "device-near.npy"), out) > 50
