"""Files that earlier releases wrote, one folder for each format version. They must never be made anew."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soxr
import torch

import diffaec
from diffaec.corpora.corpus import Folders
from diffaec.runtime import Stream
from diffaec.training.checkpoint import CHECKPOINT_FILE
from diffaec.training.hardware import Workers
from diffaec.training.loop import train
from diffaec.training.recipe import read_recipe
from tests.helpers import KINDS, RATE, agreement, demo_call

VERSION_1 = Path(__file__).parent / "stored" / "1"


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_and_a_stream_state_give_what_they_gave(kind):
    aec, call = diffaec.load(VERSION_1 / f"{kind}.safetensors"), np.load(VERSION_1 / f"{kind}-call.npz")
    assert agreement(call["near"], aec(torch.tensor(call["mic"]), torch.tensor(call["far"])).near) > 60
    stream = aec.stream()
    stream.restore(VERSION_1 / f"{kind}-after-500.safetensors")
    rest = stream.process(call["mic"][500:], call["far"][500:])
    assert agreement(call["near"][500 - stream.latency : -stream.latency], rest) > 60


@pytest.mark.parametrize("engine", ["native", "torch"])
@pytest.mark.parametrize("rate", [8000, 44100])
@pytest.mark.parametrize("folder", ["second-release", "2", "3"])
def test_a_stream_state_at_another_rate_gives_what_it_gave(folder, rate, engine):
    stream = Stream(VERSION_1 / "device.safetensors", sample_rate=rate, hold_ms=5, engine=engine)
    stream.restore(VERSION_1.parent / folder / f"device-at-{rate}.safetensors")
    out = stream.process(*(soxr.resample(x[8 * RATE : 9 * RATE], RATE, rate)[5001:7001] for x in demo_call()))
    expected = np.load(VERSION_1.parent / folder / "device-at-rates.npz")[str(rate)]
    if folder != "3" and rate > RATE:  # those releases had other gains above 6.5 kHz
        assert folder == "second-release" or agreement(expected, out) > 30
        expected, out = (soxr.resample(signal * np.hanning(2000), rate, 12000) for signal in (expected, out))
    assert agreement(expected, out) > 50


def test_a_recipe_resumes_its_checkpoint(data, tmp_path):
    shutil.copy(VERSION_1 / "checkpoint.safetensors", tmp_path)
    stored, _ = CHECKPOINT_FILE.read(VERSION_1 / "checkpoint.safetensors")
    arguments = Folders.under(data), tmp_path, Workers(torch.device("cpu"))
    run = train(read_recipe(VERSION_1 / "recipe.toml"), *arguments)
    assert np.array_equal(run.aec.postfilter.encode.weight.detach(), stored["model.postfilter.encode.weight"])
    assert train(read_recipe(VERSION_1 / "recipe.toml", ["steps=3"]), *arguments).progress.step == 3
