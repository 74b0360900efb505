"""What the second release stored. Its own code wrote `stored/second-release`, where `default` is `default-2`."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import diffaec
from diffaec.corpora.demo_corpus import write_demo_corpus
from diffaec.runtime import Stream
from diffaec.scenes import Folders, Scenes, WildScenes
from diffaec.training.checkpoint import CHECKPOINT_FILE
from diffaec.training.hardware import Workers
from diffaec.training.loop import train
from diffaec.training.recipe import read_recipe
from tests.helpers import RATE, agreement, demo_call, loss_db

STORED = Path(__file__).parent / "stored" / "second-release"
CALL = [signal[5 * RATE : 8 * RATE] for signal in demo_call()]


@pytest.mark.parametrize(("then", "now"), [("default", "default-2"), ("default-1", "default-1")])
@torch.no_grad()
def test_a_shipped_model_gives_what_it_gave(then, now):
    near = diffaec.load(now)(*map(torch.tensor, CALL)).near
    assert agreement(np.load(STORED / "shipped-near.npz")[then], near[-8000:]) > 60


@pytest.mark.parametrize("engine", ["native", "torch"])
def test_default_2_goes_on_from_a_state_as_default_did(engine):
    stream = Stream("default-2", engine=engine)
    stream.restore(STORED / "default-after-5-s.safetensors")
    assert agreement(np.load(STORED / "default-near.npy"), stream.process(*CALL)[-8000:]) > 60


@pytest.mark.parametrize("release", ["first-release", "second-release"])
def test_the_new_default_goes_on_from_a_stored_state_without_learning_the_room_again(release):
    mic, far = (signal[: 3 * RATE // 2] for signal in CALL)  # the far end speaks again at 6.2 s
    restored, cold = Stream(), Stream()
    restored.restore(STORED.parent / release / "default-after-5-s.safetensors")
    assert loss_db(mic, restored.process(mic, far)) > 30
    cold.process(mic, far)
    assert loss_db(*(stream.state_dict()["state.error"] for stream in (cold, restored))) > 6


def test_an_export_and_a_checkpoint_give_what_their_model_gave():
    mic, far = (signal[8000:10000] for signal in demo_call())
    for name in ("device.onnx", "checkpoint.safetensors"):
        stream = Stream(STORED / name)
        out = np.concatenate([stream.process(mic, far), stream.flush()])[stream.latency :]
        assert agreement(np.load(STORED / "device-near.npy"), out) > 50


def test_a_run_resumes_to_the_weights_that_it_would_have_reached(tmp_path, monkeypatch):
    drawn = np.load(STORED / "scenes.npz")  # by their seeds, which now give others

    def as_drawn(_, dice):
        return Scenes(*torch.from_numpy(drawn[str(list(dice.rng.bit_generator.seed_seq.entropy))]))

    monkeypatch.setattr(WildScenes, "__call__", as_drawn)
    shutil.copy(STORED / "checkpoint.safetensors", tmp_path)
    before = diffaec.load(STORED / "checkpoint.safetensors")
    folders, recipe = (
        Folders.under(write_demo_corpus(tmp_path / "data")),
        read_recipe(STORED / "recipe.toml", ["steps=6"]),
    )
    found = train(recipe, folders, tmp_path, Workers(torch.device("cpu"))).average
    start, expected, found = (
        torch.nn.utils.parameters_to_vector(aec.parameters())
        for aec in (before, diffaec.load(STORED / "after-6-steps.safetensors"), found)
    )
    assert agreement(expected - start, found - start) > 25


@pytest.mark.slow
def test_a_resumed_run_does_not_compare_with_a_loss_on_other_scenes(tmp_path):
    arrays, header = CHECKPOINT_FILE.read(STORED / "checkpoint.safetensors")
    header["progress"]["best_loss"] = -1.0
    CHECKPOINT_FILE.write(tmp_path / "checkpoint.safetensors", arrays, header)
    diffaec.load(STORED / "checkpoint.safetensors").save(tmp_path / "model.safetensors")
    recipe, folders = (
        read_recipe(STORED / "recipe.toml", ["steps=4"]),
        Folders.under(write_demo_corpus(tmp_path / "data")),
    )
    assert train(recipe, folders, tmp_path, Workers(torch.device("cpu"))).progress.best_loss > 0
