"""What the first release offered and stored, beyond `stored/1`. Its own code wrote `stored/first-release`."""

from pathlib import Path

import numpy as np
import pytest
import torch

import diffaec
from diffaec.runtime import Stream
from diffaec.scenes import Folders
from diffaec.storage.shipped import CHECKPOINT_FILE
from diffaec.training.hardware import Workers
from diffaec.training.loop import train
from diffaec.training.recipe import Recipe
from tests.helpers import RATE, agreement, demo_call

STORED = Path(__file__).parent / "stored" / "first-release"


@pytest.mark.parametrize("engine", ["native", "torch"])
def test_default_1_goes_on_from_a_state_as_default_did(engine):
    stream = Stream("default-1", engine=engine)
    stream.restore(STORED / "default-after-5-s.safetensors")
    out = stream.process(*(signal[5 * RATE : 8 * RATE] for signal in demo_call()))
    assert agreement(np.load(STORED / "default-near.npy"), out[-8000:]) > 60


def test_an_export_gives_what_its_model_gave():
    stream, call = Stream(STORED / "device.onnx"), np.load(STORED.parent / "1" / "device-call.npz")
    out = np.concatenate([stream.process(call["mic"], call["far"]), stream.flush()])[stream.latency :]
    assert stream.engine == "onnx"
    assert agreement(call["near"], out) > 50


def test_a_run_that_started_from_the_old_default_resumes_with_it(data, tmp_path):
    small = {"batch": 1, "chunk_blocks": 4, "scene_chunks": 2, "valid_scenes": 1, "fuse": False}
    arguments = Folders.under(data), tmp_path, Workers(torch.device("cpu"))
    train(Recipe(start="default-1", steps=1, **small), *arguments)
    arrays, header = CHECKPOINT_FILE.read(tmp_path / "checkpoint.safetensors")
    old = {"recipe": header["recipe"] | {"start": "default"}, "progress": header["progress"], "workers": 1}
    CHECKPOINT_FILE.write(tmp_path / "checkpoint.safetensors", arrays, old)
    run = train(Recipe(start="default", steps=2, **small), *arguments)
    assert (run.progress.step, run.aec.config) == (2, diffaec.load("default-1").config)
