"""Training and scoring on what a user has."""

import dataclasses
import json
import os
import re
import shutil
import signal
from contextlib import nullcontext

import numpy as np
import pytest
import soundfile
import torch
from torch._subclasses import FakeTensorMode

import diffaec
from diffaec import FileError, PaperCanceller, scenes
from diffaec.cli import main
from diffaec.corpora.corpus import find_split
from diffaec.storage.shipped import CHECKPOINT_FILE
from diffaec.training import loop, train
from diffaec.training.feed import Feed
from diffaec.training.recipe import Recipe
from tests.helpers import RATE, agreement, demo_call, echo_of, noisy_call, tiny
from tests.models.test_torch_habits import Recurrent

SMALL = {"batch": 4, "chunk_blocks": 10, "valid_scenes": 4, "warmup_steps": 0, "precision": "float32"}
ON_THE_LINE = [f"--set={key}={value}" for key, value in (SMALL | {"scene_chunks": 2, "fuse": "false"}).items()]


def triples(count=12):
    calls = [noisy_call(1300) for _ in range(count)]
    return [(mic, far, mic - 0.5 * far.roll(5)) for mic, far in calls]


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach().clone()


def losses_in(text):
    return [float(found) for found in re.findall(r"skipped\): loss (\S+),", text)]


@pytest.fixture
def challenge(tmp_path):
    """The AEC Challenge's synthetic set in small: the last of five calls is for testing."""
    far, rows = demo_call()[1][: 2 * RATE], ["nearend_speaker,split,fileid,nearend_scale"]
    for number in range(5):
        near, echo = np.roll(demo_call()[1][7 * RATE : 9 * RATE], 999 * number), echo_of(far, number)
        files = {"farend_speech/farend_speech": far, "echo_signal/echo": echo, "nearend_speech/nearend_speech": near}
        for stem, samples in (files | {"nearend_mic_signal/nearend_mic": echo + 0.5 * near}).items():
            (tmp_path / "set" / stem).parent.mkdir(parents=True, exist_ok=True)
            soundfile.write(tmp_path / "set" / f"{stem}_fileid_{number}.wav", samples, RATE, "FLOAT")
        rows.append(f"s{number},{'test' if number == 4 else 'train'},{number},0.5")
    (tmp_path / "set" / "meta.csv").write_text("\n".join(rows))
    return tmp_path / "set"


@pytest.mark.parametrize("mode", ["separate", "detached", "joint"])
def test_a_users_network_dataset_and_loss_train_in_each_mode(mode, tmp_path, capsys):
    model = PaperCanceller(tiny("paper").config, Recurrent())
    dataset = torch.utils.data.TensorDataset(*map(torch.stack, zip(*triples(), strict=True)))
    settings = SMALL | {"steps": 12, "mode": mode, "learning_rate": 0.03, "average_memory": 0}
    assert (
        train(model, dataset, tmp_path, loss=lambda near, truth: 100 * (near - truth).abs().mean(), **settings) is model
    )
    first, last = losses_in(capsys.readouterr().out)
    assert last < 0.95 * first
    assert not model.detach_filter


def test_a_users_loss_gets_aligned_waveforms(tmp_path):
    model, seen = tiny("paper"), []
    model.postfilter.decode.bias.data.fill_(30)
    calls = [(near, 0 * near, near) for near in torch.randn(3, 1300)]
    train(model, calls, tmp_path, loss=lambda *pair: seen.append(agreement(*pair)) or pair[0].sum(), steps=2, **SMALL)
    assert min(seen) > 80


@pytest.mark.slow
@pytest.mark.filterwarnings("error:diffaec could not compile")
def test_fused_training_reaches_the_weights_of_eager_training(tmp_path, monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    calls, moves = triples(), []
    for fuse in (False, True):
        torch.manual_seed(1)
        before = weights(model := tiny("device"))
        moves.append(weights(train(model, calls, tmp_path / str(fuse), steps=3, fuse=fuse, **SMALL)) - before)
    assert agreement(*moves) > 30


def test_a_run_does_not_resume_on_other_data_and_its_checkpoint_is_a_model(tmp_path):
    trained = train(tiny("paper"), triples(), tmp_path, steps=2, **SMALL)
    assert torch.equal(weights(diffaec.load(tmp_path / "checkpoint.safetensors")), weights(trained))
    with pytest.raises(FileError, match="other data"):
        train(tiny("paper"), triples(), tmp_path, steps=3, **SMALL)


def test_a_run_does_not_resume_from_another_start_or_corpus(data, tmp_path, capsys):
    shutil.copytree(data, tmp_path / "data")
    command = ["train", "joint", "--data", str(tmp_path / "data"), "--out", str(tmp_path), "--steps=1", *ON_THE_LINE]
    command.append(f"--set=start={tmp_path / 'start'}")
    for code in (0, 1):
        tiny("paper", width=8 + code).save(tmp_path / "start")
        assert main(command) == code
    assert "other starting weights" in capsys.readouterr().err
    shutil.rmtree(tmp_path / "data" / "speech" / "train" / "0")
    assert main(command) == 1
    assert "other data" in capsys.readouterr().err


def test_sigterm_leaves_a_checkpoint_of_the_last_step(tmp_path, monkeypatch):
    honest = loop.take_step

    def step(run, *rest):
        if run.progress.step == 2:
            os.kill(os.getpid(), signal.SIGTERM)
        return honest(run, *rest)

    monkeypatch.setattr(loop, "take_step", step)
    with pytest.raises(KeyboardInterrupt):
        train(tiny("paper"), triples(), tmp_path, steps=99, **SMALL)
    assert CHECKPOINT_FILE.read(tmp_path / "checkpoint.safetensors")[1]["progress"]["step"] == 3


def test_a_fine_tune_that_does_harm_says_so(tmp_path, capsys):
    train(tiny("paper"), triples(), tmp_path, steps=2, learning_rate=50, average_memory=0, **SMALL)
    assert "worse than the starting model" in capsys.readouterr().err


@pytest.mark.slow
def test_the_demo_data_shows_a_falling_loss(tmp_path, capsys):
    assert (
        main(
            [
                "train",
                "joint",
                "--data",
                "demo",
                "--out",
                str(tmp_path),
                "--steps=15",
                "--set=model.width=32",
                "--set=learning_rate=0.01",
            ]
        )
        == 0
    )
    first, last = losses_in(capsys.readouterr().out)
    assert last < 0.9 * first


def test_the_challenges_layout_obeys_its_splits_and_scales(challenge, tmp_path, capsys):
    found = scenes.find_calls(challenge).with_splits()
    assert [len(found.of(split)) for split in ("train", "valid", "test")] == [3, 1, 1]
    mic, _, near, echo = found.of("test")[0].read()
    assert agreement(mic, near + echo) > 100
    (challenge / "stray.wav").touch()
    assert (
        main(
            [
                "train",
                "joint",
                "--calls",
                str(challenge),
                "--out",
                str(tmp_path),
                "--steps=1",
                "--set=model.width=8",
                *ON_THE_LINE,
            ]
        )
        == 0
    )
    said = capsys.readouterr().out
    assert "calls, train: 3 calls, 12 files" in said
    assert "stray.wav: its name ends in none" in said


@pytest.mark.parametrize(
    "change", [lambda text: text.replace(",", ";").replace(".", ","), lambda text: "\ufeffCalls\r\n" + text]
)
def test_meta_csv_may_have_been_through_a_spreadsheet(challenge, change):
    expected = scenes.find_calls(challenge).calls
    (challenge / "meta.csv").write_text(change((challenge / "meta.csv").read_text()))
    assert scenes.find_calls(challenge).calls == expected


def test_a_file_id_with_a_thousands_mark_is_not_taken_for_another(challenge):
    (meta := challenge / "meta.csv").write_text(meta.read_text().replace(",1,", ",1.002,"))
    with pytest.raises(FileError, match="without a whole fileid"):
        scenes.find_calls(challenge)


def test_far_end_only_recordings_get_talkers(data, tmp_path, capsys):
    (folder := tmp_path / "device").mkdir()
    for name in ("a", "b", "c_doubletalk"):
        for role, samples in zip(("mic", "lpb"), demo_call(), strict=True):
            soundfile.write(folder / f"{name}_{role}.flac", samples[: 3 * RATE], RATE)
    command = ["train", "adapt", "--calls", str(folder), "--out", str(tmp_path), "--steps=1", *ON_THE_LINE]
    assert main(command) == 1
    assert "give --speech" in capsys.readouterr().err
    assert main([*command, "--speech", str(data / "speech")]) == 0
    assert "c_doubletalk_mic.flac: its name says that the near end talks" in capsys.readouterr().out
    assert diffaec.load(tmp_path / "model.safetensors").config == diffaec.load().config
    talkers = scenes.Corpus(scenes.Folders.under(data), "train").speech
    drawn = scenes.RecordedScenes(scenes.find_calls(folder).calls, talkers)(scenes.Dice([0], 4, 3 * RATE))
    assert drawn.near.any()
    assert agreement(demo_call()[0][: 3 * RATE], (drawn.mic - drawn.near)[0]) > 60


def test_score_gives_a_line_for_each_call_and_model(challenge, tmp_path, capsys):
    tiny("paper", block=256).save(tmp_path / "untrained.safetensors")
    assert (
        main(
            [
                "score",
                str(challenge),
                "--model",
                "default",
                str(tmp_path / "untrained.safetensors"),
                "--split=test",
                "--json",
            ]
        )
        == 0
    )
    trained, untrained = map(json.loads, capsys.readouterr().out.splitlines())
    released = {"mic", "model", "erle_db", "pesq", "si_sdr_db", "talker_level_db"}
    assert set(trained) == released | {"scenario", "echo_mos", "other_mos", "stoi", "filter_erle_db", "s_pf_db"}
    assert trained["si_sdr_db"] > untrained["si_sdr_db"] + 1


@pytest.mark.parametrize("names", ["Training val Testing", "TRAIN validation_set test1", "a/train-x a/dev-x a/eval"])
def test_split_folders_are_known_by_their_usual_names(names, tmp_path):
    for name in names.split():
        (tmp_path / name).mkdir(parents=True)
        (tmp_path / name / "one.wav").touch()
    for split, name in zip(("train", "valid", "test"), names.split(), strict=True):
        assert find_split(tmp_path, split) == [[tmp_path / name / "one.wav"]]


@pytest.mark.parametrize("batch", [1, 2, 4])
def test_some_row_starts_cold_however_small_the_batch(batch):
    recipe = Recipe(batch=batch, endless_rows=4, chunk_blocks=2, scene_chunks=2)
    feed = Feed(scenes.RecordedScenes(triples()), recipe, 32, [0], torch.device("cpu"))
    assert any(feed.chunk(step)[1].any() for step in (1, 2))


@pytest.mark.parametrize(
    ("source", "device"),
    [
        (scenes.PaperScenes, "meta"),
        (scenes.PaperScenes, "cuda:0"),
        (scenes.DeviceScenes, "meta"),
        (scenes.WildScenes, "meta"),
    ],
)
def test_the_feed_reads_no_value_from_a_gpu(source, device, data):
    """A fake or meta tensor has none, and raises when asked for one.

    The device scenes are mixed on the host, whose tensors the fake mode would make fake too.
    """
    if device != "meta" and (not torch.backends.cuda.is_built() or torch.__version__ < "2.14"):
        pytest.skip("this torch cannot index a fake CUDA tensor without a driver")
    recipe = dataclasses.replace(Recipe(), batch=2, chunk_blocks=32, scene_chunks=2, level="talker")
    feed = Feed(source(scenes.Corpus(scenes.Folders.under(data), "train")), recipe, 256, [0], torch.device(device))
    with nullcontext() if device == "meta" else FakeTensorMode(allow_non_fake_inputs=True):
        feed._begin_at(0)  # in this thread, which alone is in that mode
        batch, fresh = feed._make(0)
    assert all(str(tensor.device) == device for tensor in (*batch[:5], fresh))


@pytest.mark.slow
def test_check_passes_the_cpu_and_fails_a_wrong_fast_path(tmp_path, monkeypatch, capsys):
    tiny("paper", block=256).save(tmp_path / "model")
    command = ["check", "--device=cpu", "--eager", "--batch=1", "--model", str(tmp_path / "model")]
    assert main(command) == 0
    monkeypatch.setattr("diffaec.fast.backwards.constrain_adjoint", lambda gradient: -3 * gradient)
    assert main(command) == 1
    assert "DIFFERS" in capsys.readouterr().out
