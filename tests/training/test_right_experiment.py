"""A run never takes another for its own, and nothing in one's way ends it without a clear word."""

import copy
import functools
import shutil

import numpy as np
import pytest
import soundfile
import torch
import torch.nn.functional as F
from filelock import FileLock

import diffaec
from diffaec import FileError, NlmsFilter, PaperCanceller
from diffaec.cli import main
from diffaec.losses import Loss
from diffaec.training import hardware, train
from tests.helpers import RATE, demo_call, tiny
from tests.training.test_own_data import ON_THE_LINE, SMALL, triples, weights


def fit(model, calls, out, steps=1, **keys):
    return train(model, calls, out, steps=steps, **SMALL | keys)


def test_other_weights_are_refused_but_the_first_and_the_trained_ones_resume(tmp_path):
    model, other, calls = tiny("paper"), tiny("paper"), triples()
    first, before = copy.deepcopy(model), weights(other)
    fit(model, calls, tmp_path)
    with pytest.raises(FileError, match="other starting weights.*resume=True"):
        fit(other, calls, tmp_path)
    assert torch.equal(weights(other), before)
    fit(model, calls, tmp_path, 2)
    fit(first, calls, tmp_path, 2)
    assert torch.equal(weights(first), weights(model))
    assert torch.equal(weights(fit(other, calls, tmp_path, 2, resume=True)), weights(model))


def scaled(scale):
    return lambda out, near: scale * (out - near).abs().mean()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda: lambda out, near: (out - near).abs().mean(), lambda out, near: (out - near).square().mean()),
        (lambda: scaled(1), scaled(2)),
        (lambda: functools.partial(F.huber_loss, delta=1.0), functools.partial(F.huber_loss, delta=0.1)),
        (lambda: torch.nn.HuberLoss(delta=1.0), torch.nn.HuberLoss(delta=0.1)),
        (lambda: Loss({"leak": 1}), Loss({"leak": 2})),
    ],
)
def test_another_loss_is_refused_and_an_equal_one_resumes(first, second, tmp_path):
    model, calls = tiny("paper"), triples()
    fit(model, calls, tmp_path, loss=first())
    with pytest.raises(FileError, match="loss function"):
        fit(model, calls, tmp_path, 2, loss=second)
    fit(model, calls, tmp_path, 2, loss=first())


def test_a_model_that_differs_in_no_weight_and_calls_that_differ_in_one_are_refused(tmp_path):
    config, calls, network = tiny("paper").config, triples(), tiny("paper").postfilter
    slow, fast = (
        PaperCanceller(config, copy.deepcopy(network), filter=NlmsFilter(step, config)) for step in (0.1, 0.5)
    )
    fit(slow, calls, tmp_path)
    with pytest.raises(FileError, match="other parts"):
        fit(fast, calls, tmp_path)
    with pytest.raises(FileError, match="other data"):
        fit(slow, [*calls[:5], *triples(1), *calls[6:]], tmp_path)


def test_one_run_at_a_time_owns_a_folder(tmp_path):
    with FileLock(tmp_path / ".lock"), pytest.raises(FileError, match="in use by another run"):
        fit(tiny("paper"), triples(), tmp_path)
    fit(tiny("paper"), triples(), tmp_path)


def test_no_run_overwrites_its_starting_model(data, tmp_path, capsys):
    tiny("paper").save(path := tmp_path / "model.safetensors")
    before = path.read_bytes()
    with pytest.raises(FileError, match="would overwrite"):
        fit(diffaec.load(path), triples(), tmp_path)
    assert main(["train", "joint", "--data", str(data), "--out", str(tmp_path), f"--set=start={path}"]) == 1
    assert "would overwrite" in capsys.readouterr().err and path.read_bytes() == before


def write_calls(folder, count, gain=1.0):
    folder.mkdir()
    for number in range(count):
        for role, samples in zip(("mic", "far", "near"), (*demo_call(), demo_call()[0] / 2), strict=True):
            soundfile.write(folder / f"{number}_{role}.flac", gain * samples[999 * number :][: 3 * RATE], RATE)
    return folder


def spoil_the_middle(path):
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 10 : len(raw) * 6 // 10] = bytes(len(raw) * 6 // 10 - len(raw) // 10)
    path.write_bytes(raw)


@pytest.mark.parametrize("kind", ["calls", "data"])
def test_a_file_that_is_damaged_in_its_middle_is_named_once_and_skipped(kind, data, tmp_path, capsys):
    folder = write_calls(tmp_path / kind, 4) if kind == "calls" else shutil.copytree(data, tmp_path / kind)
    spoil_the_middle(path := folder / ("1_mic.flac" if kind == "calls" else "speech/train/1/one.flac"))
    command = ["train", "joint", f"--{kind}", str(folder), "--out", str(tmp_path), "--steps=8", "--set=model.width=8"]
    assert main([*command, *ON_THE_LINE]) == 0
    assert "".join(capsys.readouterr()).count(f"skipped: {path}") == 1


@pytest.mark.parametrize("as_folder", [False, True])
def test_valid_is_heeded_beside_a_folder(as_folder, tmp_path):
    peaks, quiet = set(), write_calls(tmp_path / "quiet", 1, 0.0)

    def loss(out, near):
        peaks.add((torch.is_grad_enabled(), bool(near.any())))
        return (out - near).abs().mean()

    valid = quiet if as_folder else [torch.zeros(3, RATE).unbind()]
    fit(tiny("paper", block=256), write_calls(tmp_path / "calls", 1), tmp_path, loss=loss, valid=valid)
    assert peaks == {(True, True), (False, False)}


def test_the_seed_decides_dropout_too_and_the_callers_random_numbers_stay(tmp_path):
    model, calls, found = tiny("paper"), triples(1), []
    model.postfilter.encode = torch.nn.Sequential(model.postfilter.encode, torch.nn.Dropout())
    for number, seed in enumerate((0, 0, 1)):
        before = torch.manual_seed(number).get_state()
        found.append(weights(fit(copy.deepcopy(model), calls, tmp_path / str(number), seed=seed)))
        assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(found[0], found[1]) and not torch.equal(found[0], found[2])


def test_a_model_in_eval_mode_trains_in_training_mode_on_scenes_of_the_typical_length(tmp_path):
    model, seen = tiny("paper").eval(), set()

    def loss(out, near):
        seen.add((torch.is_grad_enabled() and model.training, out.shape[-1]))
        return (out - near).abs().mean()

    fit(model, [tuple(signal[:330] for signal in triples(1)[0]), *triples()], tmp_path, loss=loss)
    assert seen == {(True, 320), (False, 1280)} and not model.training


@pytest.mark.parametrize("key", ["chunk_blocks", "batch", "pool", "valid_scenes"])
def test_a_recipe_too_large_for_memory_is_refused_before_any_work(key, tmp_path):
    with pytest.raises(ValueError, match=f"needs at least .* GB.*{key}"):
        fit(tiny("paper"), triples(), tmp_path / "out", scene_chunks=2, **{key: 10**10})
    assert not (tmp_path / "out").exists()


def test_plain_srun_is_refused_and_each_worker_gets_its_own_gpu(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    with pytest.raises(ValueError, match="torchrun"):
        fit(tiny("paper"), triples(), tmp_path)
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    assert [hardware.device_of_model(torch.device("cuda", index)) for index in (0, 2)] == ["cuda", "cuda:2"]


@pytest.mark.slow
def test_speech_alone_trains_on_simulated_rooms_and_says_so(data, tmp_path, capsys):
    fit(tiny("paper", block=256), None, tmp_path, speech=data / "speech", scene_chunks=2)
    said = capsys.readouterr().out
    assert "simulated responses" in said and "on 1 × cpu, in float32" in said and "waiting for data" in said


@pytest.mark.slow
def test_speech_may_be_a_torchaudio_dataset(tmp_path, capsys):
    datasets = pytest.importorskip("torchaudio.datasets", exc_type=OSError)
    for speaker in range(3):
        (folder := tmp_path / "LibriSpeech" / "dev-clean" / str(speaker) / "7").mkdir(parents=True)
        (folder / f"{speaker}-7.trans.txt").write_text(f"{speaker}-7-0 WORDS\n{speaker}-7-1 WORDS\n")
        for number in range(2):
            soundfile.write(
                folder / f"{speaker}-7-{number}.flac", np.roll(demo_call()[1], -9999 * speaker)[:RATE], RATE
            )

    class Readable(datasets.LIBRISPEECH):  # torchaudio's own decoder needs TorchCodec and the system's FFmpeg
        def __getitem__(self, index):
            name, *rest = self.get_metadata(index)
            return torch.tensor(soundfile.read(tmp_path / "LibriSpeech" / name, dtype="float32")[0])[None], *rest

    fit(tiny("paper", block=256), None, tmp_path / "out", speech=Readable(tmp_path, "dev-clean"), scene_chunks=2)
    assert "speech, train: 4 files, 0.00 h, 2 speakers" in capsys.readouterr().out
