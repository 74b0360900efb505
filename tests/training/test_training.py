import dataclasses
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import torch

import diffaec
from diffaec import Details, FileError, Output, losses
from diffaec.corpora.corpus import Corpus, Folders
from diffaec.dsp.framing import Stft
from diffaec.scenes.mixing import Dice
from diffaec.training import hardware
from diffaec.training.checkpoint import CHECKPOINT_FILE
from diffaec.training.feed import Feed
from diffaec.training.hardware import Workers
from diffaec.training.loop import train
from diffaec.training.objective import in_bounded_memory
from diffaec.training.recipe import read_recipe
from tests.helpers import noisy_call
from train.__main__ import main

ROOT = Path(__file__).parents[2]
SMALL = """
batch = 2
chunk_blocks = 8
scene_chunks = 3
steps = 6
warmup_steps = 0
fuse = false
precision = "float32"
valid_scenes = 2
checkpoint_every = 2
[model]
width = 8
partitions = 2
"""


@pytest.fixture
def recipe(tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    return tmp_path / "small.toml"


def run(recipe, data, out, *overrides, device="cpu"):
    return train(read_recipe(recipe, overrides), Folders.under(data), out, Workers(torch.device(device)))


def weights(model):
    return torch.nn.utils.parameters_to_vector(model.parameters())


def test_the_shipped_recipes_of_the_three_modes_differ_in_mode_alone():
    recipes = {path.stem: read_recipe(path) for path in (ROOT / "train" / "recipes").glob("*.toml")}
    for mode in ("detached", "joint"):
        assert recipes[mode] == dataclasses.replace(recipes["separate"], mode=mode)


def test_each_mode_trains_to_weights_of_its_own(recipe, data, tmp_path):
    found = [
        weights(run(recipe, data, tmp_path / mode, f"mode={mode}").aec) for mode in ("separate", "detached", "joint")
    ]
    assert len({tuple(vector.tolist()) for vector in found}) == 3
    assert diffaec.load(tmp_path / "joint" / "model.safetensors").postfilter.feature_mean.any()
    assert list((tmp_path / "joint" / "logs").glob("events.out.tfevents.*"))


def loss_ratio(recipe, data, tmp_path, *settings):
    """The validation loss after 20 steps over that after one."""
    settings = ("batch=8", "valid_scenes=8", "learning_rate=0.02", "average_memory=0", *settings)
    before, after = (run(recipe, data, tmp_path / str(n), *settings, f"steps={n}").progress.best_loss for n in (1, 20))
    return after / before


def test_training_lowers_the_validation_loss(recipe, data, tmp_path):
    assert loss_ratio(recipe, data, tmp_path, "mode=separate") < 0.95


@pytest.mark.slow
def test_the_device_model_fits_one_batch(recipe, data, tmp_path, monkeypatch):
    """Device scenes vary too much for a few steps to show on unseen ones, so it validates on what it trains on."""
    for module in ("diffaec.training.loop", "diffaec.training.feed"):
        monkeypatch.setattr(f"{module}.Dice", lambda _, *shape: Dice([0], *shape))
    monkeypatch.setattr("diffaec.training.data.Corpus", lambda folders, _: Corpus(folders, "train"))
    device = ["scenes=device", "model.architecture=device", "loss.compressed=1", "recompute_blocks=4"]
    assert loss_ratio(recipe, data, tmp_path, *device, "scene_chunks=1", "chunk_blocks=12") < 0.8


@pytest.mark.parametrize("name", losses.LOSSES)
def test_a_loss_taken_a_few_scenes_at_a_time_is_the_same_and_keeps_no_spectra(name):
    stft = Stft(32).double()
    signals = torch.randn(3, 5, 8 * 32, dtype=torch.float64).unbind()
    mask, probability = torch.rand(5, 8, 33, dtype=torch.float64), torch.rand(5, 8, dtype=torch.float64)
    out = Details(*(part.requires_grad_() for part in (*signals, mask, signals[0].flip(0), probability)))
    near, echo = torch.randn(2, 5, 9 * 32, dtype=torch.float64)
    near[:, :128] = 0
    found, kept = [], []
    for blocks in (0, 4):  # 4 makes groups of 2, 2 and 1
        chunk = losses.Chunk(stft, out, near, echo, echo[:, :32], 1 + torch.arange(5.0)[:, None], echo)
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, saved=saved: saved.append(t) or t, lambda t: t):
            loss = in_bounded_memory(losses.LOSSES[name], chunk, blocks)
        found.append([loss, *torch.autograd.grad(loss, out, materialize_grads=True)])
        given = {t.untyped_storage().data_ptr() for t in (*out, near, echo, chunk.level)}
        kept.append(sum(t.numel() for t in saved if t.untyped_storage().data_ptr() not in given))
    assert found[0][0] != 0
    torch.testing.assert_close(found[1], found[0])
    assert kept[1] == 0 < kept[0]


@pytest.mark.parametrize("name", losses.LOSSES)
def test_each_loss_is_lowest_for_the_truth(name):
    stft, (echo, near) = Stft(32), noisy_call(2, 352)
    near[1] = 0

    def loss(removed, gain):
        left = gain * (near + (1 - removed) * echo)
        error = near + (1 - removed) * echo
        out = Output(left[:, :-32], error[:, 32:], removed * echo[:, 32:], torch.full((2, 10, 33), gain))
        out = Details(*out, out.near, torch.tensor([[gain], [1 - gain]]).expand(2, 10))
        return losses.LOSSES[name](losses.Chunk(stft, out, near, echo, error[:, :32], torch.ones(2, 1), 0 * near))

    assert loss(1, 1.0) <= 1e-6
    assert loss(1, 1.0) < loss(0.5, 0.5) - 1e-3


def test_disturbance_minds_an_added_sound_more_than_a_missing_one_and_ignores_what_is_masked():
    time = torch.arange(4096.0)[None]
    tone, other, hiss = torch.sin(0.3 * time), 0.1 * torch.sin(1.2 * time), 0.01 * torch.randn(1, 4096)

    def disturbance(result, truth):
        out = Output(*[result[:, :-256]] * 4)
        return losses.disturbance(losses.Chunk(Stft(256), out, truth, truth, truth[:, :256], torch.ones(1, 1)))

    assert disturbance(tone + other + hiss, tone + hiss) > 1.5 * disturbance(tone + hiss, tone + other + hiss) > 0.1
    assert disturbance(1.2 * (tone + hiss), tone + hiss) < 0.01


def test_the_echo_only_loss_wants_the_noise_kept_and_minds_an_excess_most_where_the_echo_dominates():
    near, noise, echo = torch.randn(3, 1, 21 * 32)

    def loss(result, echo):
        out = Details(*[result[:, :-32]] * 6)
        return losses.echo_only(losses.Chunk(Stft(32), out, near, echo, near[:, :32], torch.ones(1, 1), noise))

    assert loss(near + noise, echo) < loss(near, echo) - 0.1
    more, less = (loss(gain * (near + noise), 30 * echo) - loss(gain * (near + noise), 0 * echo) for gain in (2, 0.5))
    assert more > less + 0.1


def test_leak_counts_only_frames_without_the_talker():
    talker = torch.randn(1, 21 * 32) * (torch.arange(21 * 32) < 10 * 32)

    def leak(echo_in):
        near = talker[:, :-32].clone()
        near[:, echo_in] += torch.randn(64)
        out = Output(near, near, near, near)
        return losses.leak(losses.Chunk(Stft(32), out, talker, talker, talker[:, :32], torch.ones(1, 1)))

    assert leak(slice(64, 128)) == 0
    assert leak(slice(480, 544)) > 0.1


@pytest.mark.parametrize(
    ("traits", "pays"),
    [
        ("AuthenticAMD avx2", False),
        ("AuthenticAMD avx512_bf16", True),
        ("GenuineIntel avx512_bf16", False),
        ("GenuineIntel avx512_bf16 amx_bf16", True),
    ],
)
def test_bfloat16_is_chosen_only_where_it_is_the_faster(monkeypatch, traits, pays):
    monkeypatch.setattr(hardware, "_processor_traits", lambda: set(traits.split()))
    assert hardware.bfloat16_pays(torch.device("cpu")) == pays


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(recipe, data, tmp_path):
    command = [
        sys.executable,
        "-m",
        "train",
        recipe,
        "--data",
        data,
        "--out",
        tmp_path / "killed",
        "--steps",
        "40",
        "--device",
        "cpu",
    ]
    checkpoint = tmp_path / "killed" / "checkpoint.safetensors"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1")
        with subprocess.Popen(command, cwd=ROOT) as process:
            while not checkpoint.exists() and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(signal.SIGKILL)
    assert CHECKPOINT_FILE.read(checkpoint)[1]["progress"]["step"] < 40
    resumed, unbroken = (run(recipe, data, tmp_path / name, "steps=40") for name in ("killed", "unbroken"))
    assert torch.equal(weights(resumed.aec), weights(unbroken.aec))
    assert torch.equal(weights(resumed.average), weights(unbroken.average))


@pytest.mark.parametrize("tied", ["false", "true"])
def test_soap_resumes_with_its_bases(recipe, data, tmp_path, monkeypatch, tied):
    monkeypatch.setattr("diffaec.training.soap.REFRESH_STEPS", 2)
    settings = "optimizer=soap", "decay_share=0", f"tied={tied}"
    run(recipe, data, tmp_path / "broken", *settings, "steps=3")
    resumed, unbroken = (run(recipe, data, tmp_path / name, *settings) for name in ("broken", "unbroken"))
    assert torch.equal(weights(resumed.aec), weights(unbroken.aec))
    assert not torch.equal(weights(resumed.aec), weights(run(recipe, data, tmp_path / "adam", *settings[1:]).aec))


def test_a_tied_network_is_tied_from_its_first_weights_on(recipe, data, tmp_path):
    """From place to place, a bias is then a sum of a few cosines."""
    bias = run(recipe, data, tmp_path, "tied=true", "model.width=96", "steps=2").aec.postfilter.encode.bias.detach()
    cosines = scipy.fft.dct(bias[:80].view(4, 20).numpy())
    assert abs(cosines[:, 8:]).max() < 1e-4 * abs(cosines[:, :8]).max()


def test_another_recipe_does_not_resume_or_overwrite_a_run(recipe, data, tmp_path):
    run(recipe, data, tmp_path, "steps=1")
    with pytest.raises(FileError, match="mode = 'joint', not 'separate'"):
        run(recipe, data, tmp_path, "mode=separate")


def test_a_step_that_is_not_finite_is_skipped_and_counted(recipe, data, tmp_path, monkeypatch):
    honest = Feed.chunk

    def poisoned(self, step):
        batch, fresh = honest(self, step)
        return batch._replace(mic=batch.mic * (torch.nan if step == 1 else 1)), fresh

    monkeypatch.setattr(Feed, "chunk", poisoned)
    one, two, four = (run(recipe, data, tmp_path, "decay_share=0", f"steps={steps}") for steps in (1, 2, 4))
    assert torch.equal(weights(one.aec), weights(two.aec))
    assert four.progress.skipped == 1
    assert weights(four.aec).isfinite().all()


@pytest.mark.slow
def test_two_workers_skip_alike_and_end_with_equal_weights(recipe, data, tmp_path):
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr",
        "127.0.0.1",
        "--nproc-per-node",
        "2",
    ]
    subprocess.run([*launch, "-m", "tests.training.worker", recipe, data, tmp_path], cwd=ROOT, check=True, timeout=200)
    first, second = (np.load(tmp_path / f"worker{rank}.npz") for rank in range(2))
    assert np.array_equal(first["weights"], second["weights"])
    assert first["skipped"] == second["skipped"] == 1
    assert not np.array_equal(first["heard"], second["heard"])
    assert weights(diffaec.load(tmp_path / "model.safetensors")).isfinite().all()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("settings", [[], ["tied=true"], ["scenes=device", "model.architecture=device"]])
def test_training_runs_on_cuda_in_mixed_precision(recipe, data, tmp_path, settings):
    assert run(recipe, data, tmp_path, "precision=auto", *settings, device="cuda:0").progress.skipped == 0


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("stepz = 3", "unknown key 'stepz'; did you mean 'steps'"),
        ("[loss]\nkll = 1", "unknown key 'loss.kll'"),
        ("[model]\nwidht = 1", "unknown key 'model.widht'"),
        ("batch = 0", "batch must be at least 1"),
        ("batch = '3'", "batch must be of type int"),
        ("mode = 'detached'\n[loss]\nfilter_erle = 1", "trains nothing"),
        ("format_version = 99", "version 99, newer"),
        ("batch = ", "small.toml: Invalid value"),
    ],
)
def test_a_bad_recipe_is_named_before_training(recipe, data, tmp_path, capsys, text, words):
    recipe.write_text(text)
    assert main([str(recipe), "--data", str(data), "--out", str(tmp_path / "out")]) == 1
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_may_come_from_a_windows_editor(recipe, encoding):
    expected = read_recipe(recipe)
    recipe.write_text(SMALL, encoding, newline="\r\n")
    assert read_recipe(recipe) == expected


def test_an_empty_data_folder_is_named(recipe, data, tmp_path, capsys):
    (tmp_path / "empty").mkdir()
    assert main([str(recipe), "--data", str(data), "--speech", str(tmp_path / "empty"), "--out", str(tmp_path)]) == 1
    assert "empty: holds no audio files" in capsys.readouterr().err
