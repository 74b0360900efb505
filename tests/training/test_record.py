"""A run's record, and what it lets go on. The third release's own code wrote the stored runs."""

import itertools
import json
import shutil
from pathlib import Path

import pytest
import soundfile
import torch

import diffaec
from diffaec import FileError, progress
from diffaec.cli import main
from diffaec.storage.shipped import CHECKPOINT_FILE
from diffaec.training import loop, train
from tests.helpers import RATE, agreement, demo_call, tiny
from tests.training.test_own_data import weights

STORED = Path(__file__).parents[1] / "stored" / "third-release"
TWO_STAGES = (STORED / "two-stages.toml").read_text()


def calls():
    mic, far = demo_call()
    return [(mic[at : at + 4000], far[at : at + 4000], mic[at : at + 4000] / 2) for at in range(RATE, 4 * RATE, 4000)]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Trains on calls into `run`, and returns the refusal if there is one."""
    monkeypatch.chdir(tmp_path)
    Path("calls").mkdir()
    for number, call in enumerate(calls()):
        for role, samples in zip(("mic", "far", "near"), call, strict=True):
            soundfile.write(f"calls/{number}_{role}.wav", samples, RATE)

    def run(*words, recipe=TWO_STAGES):
        Path("recipe.toml").write_text(recipe)
        failed = main(["train", "recipe.toml", "--calls", "calls", "--out", "run", "--device=cpu", *words])
        return capsys.readouterr().err if failed else ""

    return run


def contents(folder="run"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*.*") if path.suffix in (".safetensors", ".json")}


def test_the_record_says_what_was_trained_and_a_refusal_changes_nothing(command):
    assert not command("--steps=3")
    record, before = json.loads(Path("run/run.json").read_text()), contents()
    stages = [(stage["mode"], stage["steps"], stage["start"]) for stage in record["stages"]]
    assert stages == [("separate", 1, ""), ("joint", 2, "the stage before")]
    assert [len(record["data"][f"calls, {split}"]) for split in ("train", "valid")] == [11, 1]
    assert "steps = 1, not 4, and the next stage has begun" in command("--steps=8")
    assert "taken 2 steps" in command("--steps=2")
    assert "other stages" in command(recipe=TWO_STAGES.partition("[[")[0])
    assert not command("--steps=3", "--out", str(Path("run").resolve()))
    soundfile.write("calls/3_near.wav", calls()[3][2] / 2, RATE)
    assert "other data (calls, train: 3_mic.wav)" in command("--steps=3")
    assert contents() == before
    shutil.rmtree("run/stage-1")
    assert "a later stage has begun" in command("--steps=3")


@pytest.mark.parametrize("name", ["model.safetensors", "stage-2/model.safetensors"])
@pytest.mark.parametrize("has_run", [False, True])
def test_a_model_that_the_run_did_not_write_is_kept(name, has_run, command):
    assert not (has_run and command())
    Path("run", name).parent.mkdir(parents=True, exist_ok=True)
    tiny("paper").save(Path("run", name))
    before = contents()
    assert "would overwrite" in command(recipe=TWO_STAGES + "steps = 3") and contents() == before


def test_a_run_that_was_killed_before_it_wrote_its_best_model_writes_it(command, monkeypatch):
    def killed(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(loop, "save_best", killed)
        assert "interrupted" in command()
    assert not command() and not command("--out=unbroken")
    assert torch.equal(*(weights(diffaec.load(f"{out}/model.safetensors")) for out in ("run", "unbroken")))


@pytest.mark.slow
def test_a_run_resumes_behind_the_same_canceller_under_any_name_and_behind_no_other(command):
    recipe = 'mode = "detached"\nstart = "default-2"\nbatch = 1\nchunk_blocks = 4\nscene_chunks = 2\nvalid_scenes = 1\n'
    (fixed := diffaec.load("default-2")).save("fixed")
    assert not command("--steps=1", "--set=fuse=false", "--set=behind=fixed", recipe=recipe)
    assert not command("--steps=2", "--set=fuse=false", "--set=behind=./fixed", recipe=recipe)
    next(fixed.parameters()).data /= 2
    fixed.save("fixed")
    assert "another fixed canceller" in command("--steps=3", "--set=behind=fixed", recipe=recipe)


@pytest.mark.slow
def test_a_run_without_a_record_goes_on_behind_the_default_of_its_release(command):
    recipe = 'mode = "detached"\nstart = "default-3"\nbatch = 1\nchunk_blocks = 4\nscene_chunks = 2\nvalid_scenes = 1\n'
    assert not command("--steps=1", "--set=fuse=false", "--set=behind=default-3", recipe=recipe)
    arrays, header = CHECKPOINT_FILE.read(path := "run/checkpoint.safetensors")
    CHECKPOINT_FILE.write(path, arrays, header | {"recipe": header["recipe"] | {"behind": "default"}})
    Path("run/run.json").unlink()
    assert "default-3" in command("--steps=2", "--set=fuse=false", "--set=behind=default", recipe=recipe)
    assert not command("--steps=2", "--set=fuse=false", "--set=behind=default-3", recipe=recipe)


def test_a_damaged_record_is_named(command):
    Path("run").mkdir()
    for text, words in (("[]", "is damaged"), ('{"format_version": 2}', "version 2, newer")):
        Path("run/run.json").write_text(text)
        assert words in command()


def test_a_stored_run_with_stages_resumes_to_the_weights_that_it_would_have_reached(command):
    shutil.copytree(STORED / "staged-run", "run")
    start = weights(diffaec.load("run/stage-2/checkpoint.safetensors"))
    Path("calls/0_mic.wav").rename("away")
    assert "other data" in command()
    Path("away").rename("calls/0_mic.wav")
    assert not command(recipe=TWO_STAGES + "steps = 4") and not command(recipe=TWO_STAGES + "steps = 4")
    expected = weights(diffaec.load(STORED / "staged-run-after-4-steps.safetensors"))
    assert agreement(expected - start, weights(diffaec.load("run/stage-2/checkpoint.safetensors")) - start) > 40


def test_a_stored_run_from_python_resumes_with_its_own_start_loss_and_calls_only(tmp_path):
    out, first = shutil.copytree(STORED / "own-run", tmp_path / "run"), STORED.parent / "1" / "paper.safetensors"
    same = {"calls": calls(), "loss": torch.nn.functional.l1_loss, "batch": 2, "chunk_blocks": 8, "valid_scenes": 1}
    for words, other in (
        ("starting weights", {"model": type(aec := diffaec.load(first))(aec.config)}),
        ("loss function", {"loss": torch.nn.functional.mse_loss}),
        ("other data", {"calls": calls()[::-1]}),
    ):
        with pytest.raises(FileError, match=words):
            train(**{"model": diffaec.load(first), **same, **other}, out=out, steps=3)
    for steps, model in ((3, out / "model.safetensors"), (4, first)):
        train(diffaec.load(model), out=out, steps=steps, **same)
    assert json.loads((out / "run.json").read_text())["stages"][0]["steps"] == 4


def test_long_work_shows_progress_in_a_log_file(monkeypatch, capsys):
    clock = itertools.count(step=8)
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    assert list(progress.shown(range(2, 9), "work", "step", done=2)) == list(range(2, 9))
    assert [line[:22] for line in capsys.readouterr().err.splitlines()] == [
        "work: 5/9 [00:24<00:32",
        "work: 8/9 [00:48<00:08",
    ]
