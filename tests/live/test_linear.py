"""The linear filter's error as the output, and a cascade's network behind it in a file."""

import numpy as np
import pytest
import soundfile
import torch

import diffaec
from diffaec.cli import main
from diffaec.runtime import Stream
from tests.helpers import RATE, agreement, demo_call, loss_db, noisy_call, through_python, tiny
from tests.live.test_stream import feed
from tests.models.test_pipelines import Mix


def written(folder, rate, mic, far):
    paths = [str(folder / f"{name}.wav") for name in ("mic", "far", "out")]
    for path, signal in zip(paths, (mic, far), strict=False):
        soundfile.write(path, signal.T, rate, "FLOAT")
    return paths


@pytest.mark.parametrize("engine", ["native", "torch", "paper", pytest.param("onnx", marks=pytest.mark.slow)])
@torch.no_grad()
def test_a_stream_gives_the_modules_error_for_each_microphone(engine, tmp_path):
    aec, (mic, far) = tiny("paper" if engine in ("paper", "onnx") else "device"), noisy_call(2, 700)
    (diffaec.export.export if engine == "onnx" else diffaec.Canceller.save)(aec, path := tmp_path / "model")
    stream = aec.stream(output="linear") if engine == "paper" else Stream(path, engine=engine, output="linear")
    assert agreement(aec(mic, far[0]).error, feed(stream, mic.numpy(), far[0].numpy(), [50, 7])) > 60


@pytest.mark.parametrize("way", ["native", "python", "cancel"])
def test_at_48_khz_the_echo_goes_and_the_band_above_8_khz_passes_unchanged(way, tmp_path):
    time = np.arange(3 * 48000) / 48000
    spectrum = np.fft.rfft(0.2 * np.random.default_rng(0).standard_normal(len(time)))
    far = np.fft.irfft(spectrum * (np.arange(len(spectrum)) < 3 * 6500)).astype(np.float32)
    treble = (0.02 * np.sin(2 * np.pi * 12000 * time)).astype(np.float32)
    mic = np.pad(far, (1500, 0))[: len(far)] / 2 + treble
    if way == "cancel":
        paths = written(tmp_path, 48000, mic, far)
        assert main(["cancel", *paths[:2], "--linear", "-o", paths[2]]) == 0
        out = soundfile.read(paths[2])[0]
    else:
        out = feed(
            (Stream if way == "native" else through_python)(sample_rate=48000, output="linear"), mic, far, [4800]
        )
    end = slice(-24000, -2400)
    assert out[end] @ treble[end] / (treble[end] @ treble[end]) == pytest.approx(1, abs=0.01)
    assert loss_db((mic - treble)[end], (out - treble)[end]) > 20


def test_cancel_gives_what_a_linear_stream_gives(tmp_path):
    mic, far = (signal[RATE : 3 * RATE] for signal in demo_call())
    report = diffaec.cancel(*(paths := written(tmp_path, RATE, mic, far)), linear=True, causal=True)
    assert agreement(feed(Stream(output="linear"), mic, far, [RATE]), soundfile.read(paths[2])[0]) > 60
    assert report.noise_removed_db is None


@pytest.mark.parametrize("window", [30 * RATE, 900])
@pytest.mark.parametrize("kind", ["paper", "device"])
def test_a_cascade_cleans_a_file_as_the_module_does(kind, window, tmp_path, monkeypatch):
    monkeypatch.setattr("diffaec.recordings.second_stage.WINDOW", window)
    monkeypatch.setattr("diffaec.recordings.second_stage.OVERLAP", 200)
    cascade, (mic, far) = diffaec.Cascade(tiny(kind), Mix(0.5, 0.2, 0.3)), noisy_call(2, 2000)
    diffaec.cancel(*(paths := written(tmp_path, RATE, mic.numpy(), far[0].numpy())), model=cascade, causal=True)
    with torch.no_grad():
        assert agreement(cascade(mic, far[0]).near, soundfile.read(paths[2])[0].T) > 60


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"output": "error"}, "near"), ({"output": "linear", "noise_reduction_db": 6}, "no noise reduction")],
)
def test_a_setting_that_cannot_apply_is_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        Stream(**settings)
