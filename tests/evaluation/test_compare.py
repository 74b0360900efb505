import csv

import pytest
import torch

from diffaec import FileError, PaperCanceller
from diffaec.cli import main
from diffaec.evaluation import compare
from diffaec.evaluation.measures import MEASURES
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
    result = small(tmp_path, {"checkpoint_every": [1, 2], "model.width": [4, 5]}, steps=2)
    a, b, c, _ = ([weights(aec) for aec in seeds] for seeds in result.models.values())
    assert list(result.models)[1] == "checkpoint_every=1 model.width=5"
    assert all(map(torch.equal, a, c)) and not torch.equal(*a) and a[0].shape != b[0].shape
    assert len(result.rows) == 4 * 2 * 2


@pytest.mark.slow
def test_a_users_models_are_variants_and_another_under_the_same_name_is_refused(tmp_path):
    given, calls = tiny("paper"), triples(20)
    before, models = weights(given), {"given": given, "mine": lambda: PaperCanceller(given.config, Recurrent())}
    result = small(tmp_path, models=models, steps=2, calls=calls)
    assert isinstance(result.models["mine"][1].postfilter, Recurrent) and torch.equal(weights(given), before)
    with pytest.raises(FileError, match="other starting weights"):
        small(tmp_path, models=models | {"given": tiny("paper")}, steps=2, calls=calls)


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
        ({"steps": 1, "seconds": 1}, "one of them"),
        ({"calls": None}, "give data or calls"),
    ],
)
def test_a_wrong_request_is_named_before_any_run(settings, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        small(tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()
