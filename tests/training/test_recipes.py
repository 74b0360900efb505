import dataclasses
from pathlib import Path

import numpy as np
import pytest
import torch

import diffaec
from diffaec import FileError, losses
from diffaec.cli import main
from diffaec.models.model_file import describe, grown
from diffaec.storage.shipped import SHIPPED
from diffaec.training.recipe import Recipe, read_recipe, shipped_recipes
from diffaec.training.start import first_model
from tests.helpers import RATE, agreement, demo_call, loss_db
from tests.training.test_training import SMALL, run, weights


def test_a_recipe_extends_another_key_by_key(tmp_path):
    (tmp_path / "base.toml").write_text('extends = "joint"\nbatch = 3\n[model]\nwidth = 8\nlayers = 1')
    (tmp_path / "mine.toml").write_text('extends = "base.toml"\nmodel.width = 9\nloss.erle = 0.5')
    changes = {"batch": 3, "steps": 7, "model": {"width": 9, "layers": 1}, "loss": {"kl": 1.0, "erle": 0.5}}
    assert read_recipe(tmp_path / "mine.toml", ["steps=7"]) == dataclasses.replace(
        read_recipe(Path("joint")), **changes
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('extends = "mine.toml"', "extends itself"),
        ('extends = "jiont"', "neither a file nor a shipped recipe"),
        ("extends = 3", "name or path"),
        ("stages = 3", "list of tables"),
        ("[[stages]]\n[[stages]]\nbatch = 0", "stage 2: batch must be"),
        ('scenes = "hard"\nshares.hole = 1', "did you mean 'holes'"),
        ('scenes = "hard"\nshares.holes = 2', "from 0 to 1"),
        ('format_version = 2\nscenes = "hard"\nshares.rumble_kept = 0', "is of format 1"),
        ("format_version = 0", "must be 1 or 2"),
        ("shares.holes = 1", "no effect on the paper scenes"),
        ('behind = "default"', "detached"),
        ('mode = "detached"\nbehind = "start"', "needs a starting model"),
        pytest.param("x = " + "[" * 5000 + "]" * 5000, "nested too deeply", id="nested"),
    ],
)
def test_a_fault_in_these_keys_is_named(text, words, tmp_path):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(FileError, match=words):
        read_recipe(tmp_path / "mine.toml")


def stages_of(recipe):
    return [stage for stage, _ in recipe.each_stage(Path())]


STAGED = "model.width = 4\n[[stages]]\nsteps = 10\nloss = { leak = 1, erle = 2 }\n[[stages]]\nsteps = 30\nclip = 9"


def test_keys_beside_extends_reach_the_stages_as_set_does(tmp_path):
    (tmp_path / "base.toml").write_text(STAGED)
    (tmp_path / "mine.toml").write_text('extends = "base.toml"\nsteps = 7\nloss = { kl = 1.0, leak = 3 }')
    first, second = found = stages_of(read_recipe(tmp_path / "mine.toml"))
    assert (first.steps, second.steps, second.clip, first.loss) == (7, 7, 9, {"kl": 1, "leak": 3, "erle": 2})
    assert found == stages_of(read_recipe(tmp_path / "base.toml", ["steps=7", "loss.leak=3"]))


def test_the_stages_share_a_budget_in_the_proportion_of_their_own(tmp_path):
    (tmp_path / "mine.toml").write_text(STAGED)
    recipe = read_recipe(tmp_path / "mine.toml")
    found = [[stage.steps for stage in stages_of(recipe.with_budget(steps))] for steps in (1, 7, 400)]
    assert found == [[0, 1], [1, 6], [100, 300]]
    assert [(stage.seconds, stage.steps) for stage in stages_of(recipe.with_budget(seconds=8))] == [(2, 1e9), (6, 1e9)]


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ("--calls=x --set=scenes=wild", "scenes"),
        ("--calls=x --rooms=x", "--rooms"),
        ("--data=x --set=scenes=wild --set=loose_share=0.1", "loose_share"),
        ("--data=x --set=mode=detached --set=loss.filter_erle=1", "loss.filter_erle"),
        ("--data=x --steps=5 --set=steps=9", "steps"),
    ],
)
def test_a_key_without_effect_is_refused(words, key, tmp_path, capsys):
    assert main(["train", "joint", "--out", str(tmp_path), "--set=model.width=4", *words.split()]) == 1
    assert f"{key} has no effect" in capsys.readouterr().err


@pytest.mark.slow
def test_stages_give_what_two_runs_give_and_resume(data, tmp_path):
    (tmp_path / "one.toml").write_text(SMALL)
    (tmp_path / "two.toml").write_text(SMALL + '[[stages]]\nmode = "separate"\nsteps = 99\n[[stages]]\nseed = 1')
    run(tmp_path / "one.toml", data, tmp_path / "a", "mode=separate", "steps=2")
    expected = run(
        tmp_path / "one.toml", data, tmp_path / "b", "seed=1", "steps=2", f"start={tmp_path}/a/model.safetensors"
    )
    for _ in range(2):
        run(tmp_path / "two.toml", data, tmp_path / "both", "steps=2")
        assert torch.equal(weights(diffaec.load(tmp_path / "both" / "model.safetensors")), weights(expected.average))


@pytest.mark.parametrize("name", SHIPPED)
def test_each_shipped_model_has_a_recipe_that_ends_in_its_config(name):
    (first, _), *later = read_recipe(Path("reproduce", name)).each_stage(Path())
    aec = first_model(first)
    for stage, _ in later:
        aec = grown(aec, stage.model)
    assert describe(aec) == describe(diffaec.load(name))


def test_the_loss_for_other_loops_has_the_default_models_weights():
    inner = "filter_erle", "echo_only", "speech_probability"
    last = read_recipe(Path("reproduce/default")).each_stage(Path())[-1][0]
    assert {name: weight for name, weight in last.loss.items() if name not in inner} == losses.DEFAULT_WEIGHTS


@pytest.mark.parametrize(("block", "partitions"), [(128, 48), (160, 38)])
def test_the_default_model_starts_well_with_shorter_blocks(block, partitions, tmp_path):
    changes = {"block": block, "partitions": partitions, "delay_blocks": 130 * 256 // block}
    first_model(Recipe(start="default", model=changes)).save(tmp_path / "model")
    stream, (mic, far) = diffaec.runtime.Stream(tmp_path / "model"), demo_call()
    out = np.concatenate([stream.process(mic, far), stream.flush()])[stream.latency :]
    assert stream.latency == 2 * block - 1
    assert loss_db(mic[RATE : 7 * RATE], out[RATE : 7 * RATE]) > 25
    assert agreement(mic[-2 * RATE :], out[-2 * RATE :]) > 10


@pytest.mark.parametrize("name", ["default", "gpu/default", "paper", "gpu/paper", "paper-joint"])
def test_a_recipe_named_for_a_model_trains_its_architecture_from_new_weights_or_its_own(name):
    model = name.rpartition("/")[2]
    shipped = diffaec.load(model)
    assert describe(first_model(read_recipe(name))) == describe(shipped)
    assert weights(first_model(read_recipe(name, [f"start={model}"]))).allclose(weights(shipped))


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped_recipes())
def test_every_shipped_recipe_takes_a_step(name, data, tmp_path):
    small = ["batch=2", "valid_scenes=1", "chunk_blocks=4", "scene_chunks=2", "pool=0", "workers=0", "steps=1"]
    first = read_recipe(name, small).each_stage(tmp_path)[0][0]
    narrow = ["model.width=8"] * (not first.start and not first.model)
    progress = run(name, data, tmp_path, *small, *narrow, "fuse=false").progress
    assert (progress.step, progress.skipped) == (1, 0)


def test_format_2_leaves_out_todays_defaults_and_format_1_the_first(tmp_path):
    def config(text, *overrides):
        (tmp_path / "mine.toml").write_text(text)
        return first_model(stages_of(read_recipe(tmp_path / "mine.toml", overrides))[0]).config

    device, first = 'model.architecture = "device"\n', diffaec.load("default-1").config
    assert config("format_version = 2\n" + device) == diffaec.DeviceConfig()
    device += "model.loudspeaker = true\nmodel.declip = true\n"
    for text in ("format_version = 1\n" + device, 'extends = "joint"\n' + device, device + "[[stages]]\n[[stages]]"):
        assert config(text) == first
    assert config(device, "start=default-2") == diffaec.load("default-2").config
    assert config('extends = "default"') == diffaec.load().config
    assert config('format_version = 1\nextends = "default"').network == "bands"


@pytest.mark.parametrize("name", ["default-1", "default-tuned", "tied-separate", "tied-tuned", "tied-joint"])
def test_a_stored_recipe_may_extend_one_that_is_no_longer_listed(name, tmp_path):
    (tmp_path / "mine.toml").write_text(f'extends = "{name}"')
    assert name not in shipped_recipes() and read_recipe(tmp_path / "mine.toml").optimizer == "soap"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('scenes = "hard"\nloose_share = 0.1', "loose_share has no effect"),
        ('[[stages]]\n[[stages]]\nmode = "detached"\nloss.filter_erle = 1', "stage 2: loss.filter_erle has no effect"),
        ('steps = 5\n[[stages]]\nextends = "joint"', "steps has no effect: every stage has its own"),
    ],
)
def test_a_files_own_key_without_effect_is_refused_but_a_stored_file_opens(text, words, tmp_path, capsys):
    (path := tmp_path / "mine.toml").write_text(f"format_version = 2\n{text}")
    with pytest.raises(FileError, match=words):
        read_recipe(path, ["batch=2"])
    path.write_text(text)
    assert read_recipe(path) and words in capsys.readouterr().err


def test_an_override_may_leave_a_files_key_without_effect():
    assert read_recipe("default", ["mode=detached"]).mode == "detached"
    assert read_recipe("joint", ["scenes=hard"]).loose_share
