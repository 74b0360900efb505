"""The study of the training modes, and its stored rows."""

import itertools
import shutil
from collections import Counter

import pytest
import soundfile

from benchmarks import study, tables
from benchmarks.__main__ import main
from benchmarks.shared.processes import HERE
from diffaec.corpora.calls import SCENARIOS
from tests.benchmarks.test_benchmarks import printed_rows
from tests.helpers import RATE, demo_call, tiny


@pytest.mark.parametrize("start", study.RECIPES)
def test_the_manuals_table_is_that_of_the_stored_rows_of_five_seeds(start, capsys):
    page, command = (HERE / "docs/results/joint-training.md").read_text(), f"python -m benchmarks study --only {start}"
    assert command in tables.commands(page) and main(command.split()[3:]) == 0
    assert tables.with_tables(page, command, capsys.readouterr().out) == page
    calls = Counter((row["variant"], row["seed"]) for row in study.read_rows(study.STORED / f"{start}.csv"))
    assert calls == dict.fromkeys([("start", "0"), *itertools.product(study.MODES, "01234")], 30 + 32)


def test_a_difference_is_paired_and_the_two_kinds_of_call_stay_apart(tmp_path, capsys):
    gains = {"start": 0, "separate": 1, "detached": 1.5, "joint": 3.5}
    rows = (
        {"variant": name, "seed": seed, "steps": 10 * seed, "call": f"/my/data/{scenario}{at}", "scenario": scenario}
        | {"erle_db": gain + seed + 10 * at + 100 * (scenario != study.PLAIN), "echo_mos": 4 - gain / 10}
        for name, gain in gains.items()
        for seed in range(1 if name == "start" else 3)
        for scenario in (study.PLAIN, "farend_singletalk")
        for at in range(2)
    )
    study.write_rows(tmp_path / "paper.csv", rows)
    assert "/my/data" not in (tmp_path / "paper.csv").read_text()
    assert main(["study", "--only", "paper", "--out", str(tmp_path)]) == 0
    printed = printed_rows(capsys)
    assert printed["steps"][:4] == ["0", "10", "10", "10"]
    assert printed["plain: ERLE, dB"][:4] == ["5.00", "7.00", "7.50", "9.50"]
    assert printed["plain: ERLE, dB"][4:7] == [f"{each} [{each}, {each}]" for each in ("+0.50", "+2.50", "+2.00")]
    assert printed["real: far echo MOS"][6] == "-0.20 [-0.20, -0.20]"
    assert main(["study", "--only", "default", "--out", str(tmp_path)]) == 1
    assert "give --data" in capsys.readouterr().err
    assert main(["study", "--seeds", "3"]) == 1
    assert "--seeds has no effect" in capsys.readouterr().err


@pytest.mark.slow
def test_the_study_trains_each_mode_resumes_and_prints_the_same_from_its_rows(data, tmp_path, capsys, monkeypatch):
    real = shutil.copytree(data, tmp_path / "data") / "real" / "valid"
    real.mkdir(parents=True)
    for scenario in SCENARIOS:
        for suffix, signal in zip(("mic", "lpb"), demo_call(), strict=True):
            soundfile.write(real / f"a_{scenario}_{suffix}.wav", signal[:RATE], RATE)
    monkeypatch.chdir(tmp_path)
    tiny("paper", block=256).save("small")
    small = {"start": "small", "tied": False, "batch": 2, "chunk_blocks": 8, "scene_chunks": 2, "fuse": False}
    monkeypatch.setattr(study, "RECIPES", {"small": ("paper-joint", small)})

    command = ["study", "--data=data", "--seconds=1e-6", "--seeds=1", "--scenes=1"]
    assert main(command) == 0
    first, runs = printed_rows(capsys), {path: path.read_bytes() for path in tmp_path.rglob("model.safetensors")}
    assert len(set(runs.values())) == len(study.MODES)
    assert first["steps"][:4] == ["0", "2", "2", "2"]  # the first is not held against the budget
    assert all(len(cells) == 8 and all(cells[:7]) for name, cells in first.items() if ":" in name)
    for again in (command, ["study", "--out=runs/study"]):
        assert main(again) == 0
        assert printed_rows(capsys) == first
    assert {path: path.read_bytes() for path in runs} == runs
