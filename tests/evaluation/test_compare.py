import csv
import json
from pathlib import Path

import pytest
import torch

from diffaec import FileError, PaperCanceller
from diffaec.cli import main
from diffaec.evaluation import compare, score
from diffaec.evaluation.measures import MEASURES
from diffaec.training.recipe import as_assignments
from tests.evaluation.test_files import write_call
from tests.helpers import tiny
from tests.models.test_torch_habits import Recurrent
from tests.training.test_own_data import SMALL, triples, weights

CHANGES = SMALL | {
    "batch": 2,
    "valid_scenes": 1,
    "scene_chunks": 2,
    "fuse": False,
    "model": {"width": 4, "partitions": 2},
}


def small(out, vary=None, **settings):
    settings = {"calls": triples(20), "seeds": 2, "changes": CHANGES, "devices": ["cpu"]} | settings
    return compare("joint", vary, out=out, **settings)


@pytest.mark.slow
def test_the_command_writes_its_files_and_resumes(data, tmp_path, capsys):
    command = [
        "compare",
        "joint",
        "--vary",
        "mode=separate,joint",
        "--seeds=1",
        "--data",
        str(data),
        "--out",
        str(tmp_path),
    ]
    keys = ("batch=2", "valid_scenes=1", "chunk_blocks=8", "scene_chunks=2", "fuse=false", "model.width=4")
    command += ["--steps=2", "--test-scenes=1", "--device=cpu", *(f"--set={key}" for key in keys)]
    assert main(command) == 0
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert list(rows[0]) == ["variant", "seed", "call", "scenario", *MEASURES]
    assert [row["variant"] for row in rows] == ["mode=separate", "mode=joint"] and rows[0]["s_pf_db"] != rows[1][
        "s_pf_db"
    ]
    assert "mode=joint − mode=separate" in (table := (tmp_path / "table.md").read_text()) and "test split" in table
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.safetensors")}
    assert main(command) == 0
    assert (
        written == {path: path.stat().st_mtime_ns for path in written} and (tmp_path / "table.md").read_text() == table
    )
    assert main([*command, "--set=clip=1"]) == 1
    assert "clip" in capsys.readouterr().err


@pytest.mark.slow
def test_variants_share_their_seeds_and_keys_combine(tmp_path):
    changes = CHANGES | {"model": {"partitions": 2}}
    result = small(tmp_path, {"checkpoint_every": [1, 2], "model.width": [4, 5]}, steps=2, changes=changes)
    a, b, c, _ = ([weights(aec) for aec in seeds] for seeds in result.models.values())
    assert list(result.models)[1] == "checkpoint_every=1 model.width=5"
    assert all(map(torch.equal, a, c)) and not torch.equal(*a) and a[0].shape != b[0].shape
    assert len(result.rows) == 4 * 2 * 2
    rows = csv.DictReader(result.table("csv").splitlines())
    erle = {row["system"]: float(row["mean"]) for row in rows if row["figure"] == "ERLE, dB"}
    wider = erle["checkpoint_every=2 model.width=5"] - erle["checkpoint_every=2 model.width=4"]
    assert erle["model.width=5 − model.width=4, with checkpoint_every=2"] == pytest.approx(wider) != 0
    assert erle["checkpoint_every=2 − checkpoint_every=1, with model.width=5"] == 0 and len(erle) == 4 + 4


@pytest.mark.slow
def test_a_users_models_are_variants_and_another_under_the_same_name_is_refused(tmp_path):
    given, calls = tiny("paper"), triples(20)
    before, models = weights(given), {"given": given, "mine": lambda: PaperCanceller(given.config, Recurrent())}
    same = {"steps": 2, "calls": calls, "changes": {key: value for key, value in CHANGES.items() if key != "model"}}
    result = small(tmp_path, models=models, **same)
    assert isinstance(result.models["mine"][1].postfilter, Recurrent) and torch.equal(weights(given), before)
    with pytest.raises(FileError, match="other starting weights"):
        small(tmp_path, models=models | {"given": tiny("paper")}, **same)


@pytest.mark.slow
def test_a_resume_keeps_its_scores_and_its_budget_and_sets_other_results_aside(tmp_path, monkeypatch):
    same = {"calls": triples(10), "seeds": 1}
    first, table = small(tmp_path, {"clip": [1]}, steps=2, **same), (tmp_path / "table.md").read_text()
    assert "trained for 2 steps" in table and "one seed says nothing of the seeds' spread" in table
    with monkeypatch.context() as patch:
        patch.delattr("diffaec.evaluation.scoring.run_ahead")
        assert small(tmp_path, {"clip": [1]}, steps=2, **same).rows == first.rows
    for steps in (1, 3):
        with pytest.raises(FileError, match=f"steps = 2, not {steps}"):
            small(tmp_path, {"clip": [1]}, steps=steps, **same)
    small(tmp_path, {"clip": [2]}, steps=2, **same)
    assert (tmp_path / "earlier-1" / "table.md").read_text() == table


@pytest.mark.slow
def test_no_scored_call_was_trained_on_and_what_is_amiss_is_said(data, tmp_path, capsys):
    for number in range(12):
        for scenario in ("doubletalk", "farend_singletalk")[: 1 + number % 2]:
            write_call(tmp_path / "calls" / f"d{number}_{scenario}", number, roles=("mic", "lpb"))
    (tmp_path / "calls" / "broken_mic.wav").touch()
    keys = [f"--set={key}" for key in (*as_assignments(CHANGES.items()), "learning_rate=50", "average_memory=0")]
    command = ["compare", "joint", "--calls", tmp_path / "calls", "--speech", data / "speech", "--out", tmp_path]
    assert main([*map(str, command), "--seeds=1", "--steps=2", *keys]) == 1
    trained = json.loads((tmp_path / "joint/seed-0/run.json").read_text())["data"]["calls, train"]
    scored = [Path(row["call"]).name for row in csv.DictReader((tmp_path / "results.csv").read_text().splitlines())]
    assert (len(trained), len(scored)) == (5, 2)
    assert not {name.partition("_")[0] for name in trained} & {name.partition("_")[0] for name in scored}
    said, table = capsys.readouterr().err, (tmp_path / "table.md").read_text()
    for words in ("broken_mic.wav", "there is no test split", "worse than the starting model"):
        assert words in said and words in table


@pytest.mark.slow
def test_a_device_model_is_scored_by_the_c_library_as_its_file_is(tmp_path, monkeypatch):
    tiny("device").save(start := tmp_path / "start")
    monkeypatch.delattr("diffaec.evaluation.systems._in_one_batch")
    calls, changes = triples(10), {key: CHANGES[key] for key in CHANGES if key != "model"} | {"start": str(start)}
    result = small(tmp_path / "out", calls=calls, seeds=1, steps=1, changes=changes)
    (row,) = score([calls[0]], {"its file": result.folders["joint"][0] / "model.safetensors"}).rows
    assert row["erle_db"] is not None and all(result.rows[0][name] == row[name] for name in MEASURES)


def test_a_log_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "joint/seed-0/trainer.log").mkdir(parents=True)
    with pytest.raises(FileError, match="trainer.log: cannot be written"):
        small(tmp_path, steps=1)


def test_a_budget_of_time_ends_each_run_with_the_step_that_spends_it(tmp_path, monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr("diffaec.training.loop.time", type("Clock", (), {"perf_counter": lambda: next(ticks)}))
    result = small(tmp_path, seconds=7, seeds=1)  # a step takes two ticks, and the first is free
    assert [(at["step"], at["seconds"]) for at in result.curves["joint"][0]] == [(0, 0), (5, 8)]


@pytest.mark.slow
def test_runs_spread_over_devices_give_the_same_models(tmp_path):
    calls = triples(20)
    one, two = (small(tmp_path / str(count), steps=2, calls=calls, devices=["cpu"] * count) for count in (1, 2))
    torch.testing.assert_close(*([weights(aec) for aec in result.models["joint"]] for result in (one, two)))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"vary": {"mode": ["joint", "jiont"]}}, "mode must be one of"),
        ({"vary": {"mode": "joint"}}, "a list of values"),
        ({"vary": {"mode": ["joint", "joint"]}}, "same name"),
        ({"vary": {"seed": [1, 2]}}, "seeds"),
        ({"changes": {"seed": 5}}, "seeds"),
        ({"vary": {"scenes": ["paper", "wild"]}}, "scenes has no effect"),
        ({"vary": {"steps": [1, 2]}, "steps": 3}, "steps has no effect"),
        ({"vary": {"batch": [1, 2]}}, "both set and varied"),
        ({"models": {"mine": lambda: tiny("paper")}}, "model.width has no effect"),
        ({"test_scenes": 3}, "test_scenes has no effect"),
        ({"steps": 1, "seconds": 1}, "one of them"),
        ({"calls": None}, "give data or calls"),
    ],
)
def test_a_wrong_request_is_named_before_any_run(settings, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        small(tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()
