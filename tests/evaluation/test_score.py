import csv
import io
import json
import shutil
import sys

import numpy as np
import pytest
import soundfile
import soxr
import torch

from diffaec import PaperCanceller, metrics
from diffaec.cli import main
from diffaec.corpora.calls import DOUBLE_TALK, FAR_END_ONLY, NEAR_END_ONLY
from diffaec.evaluation import peers, score, trace
from diffaec.evaluation.measures import MEASURES, scored_part
from tests.helpers import RATE, demo_call, echo_of, room, speech, tiny
from tests.models.test_torch_habits import Recurrent

FAR, NEAR = demo_call()[1][: 3 * RATE], speech(1, 3) / 2
ECHO = echo_of(FAR, delay=300)


def write_calls(folder, rate=RATE):
    calls = {
        "a_farend_singletalk": (ECHO, FAR),
        "Double-Talk/b": (ECHO + NEAR, FAR),
        "c_nearend_singletalk": (NEAR, 0 * FAR),
    }
    for name, signals in calls.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for role, signal in zip(("mic", "lpb"), signals, strict=True):
            soundfile.write(folder / f"{name}_{role}.wav", soxr.resample(signal, RATE, rate), rate, "FLOAT")
    return folder


def known(row):
    return {name for name in MEASURES if row[name] is not None}


@pytest.mark.slow
@pytest.mark.parametrize("rate", [16000, pytest.param(48000, marks=pytest.mark.slow)])
def test_a_real_call_gets_the_measures_of_its_scenario_and_muting_shows(rate, tmp_path):
    seen = set()
    scores = score(
        write_calls(tmp_path, rate), {"default": "default", "mute": lambda mic, far: seen.add(len(mic)) or 0 * mic}
    )
    assert {row["scenario"]: known(row) for row in scores.rows} == {
        FAR_END_ONLY: {"erle_db", "echo_mos"},
        DOUBLE_TALK: {"echo_mos", "other_mos"},
        NEAR_END_ONLY: {"other_mos", "talker_level_db"},
    }
    ours, mute = scores.means().values()
    assert seen == {3 * rate}
    assert (mute["ERLE, dB"].mean, mute["talker level, dB"].mean) == (60, -60)
    assert ours["ERLE, dB"].mean > 25 and ours["talker level, dB"].mean > -1.5


@pytest.mark.slow
def test_the_truth_gives_more_measures_and_only_a_canceller_the_papers(default):
    item = {"mic": ECHO + NEAR, "far": FAR, "near": NEAR, "echo": ECHO}
    own = PaperCanceller(tiny("paper").config, Recurrent())
    systems = {"name": "default", "own": own, "none": "none", "oracle": lambda mic, far: NEAR}
    ours, mine, none, oracle = score([item], systems).rows
    assert (
        known(ours)
        == known(mine)
        == set(MEASURES) - {"echo_mos", "other_mos"}
        == known(none) | {"filter_erle_db", "s_pf_db"}
    )
    assert none["erle_db"] == pytest.approx(0, abs=1e-3) and oracle["pesq"] > 4.5 and oracle["stoi"] > 0.999
    estimate = default(torch.tensor(item["mic"]), torch.tensor(FAR)).echo
    assert ours["filter_erle_db"] == pytest.approx(
        metrics.erle(torch.tensor(ECHO), torch.tensor(ECHO) - estimate).item(), abs=0.01
    )
    assert own.training


@pytest.mark.slow
def test_outputs_score_as_the_system_that_made_them_and_a_missing_one_is_named(tmp_path, capsys):
    calls = write_calls(tmp_path / "calls")
    assert main(["cancel", str(calls), "-o", str(tmp_path / "made"), "--causal"]) == 0
    capsys.readouterr()
    copies = shutil.copytree(calls, tmp_path / "copies")
    command = [
        "score",
        str(calls),
        "--model",
        "default",
        "none",
        "--outputs",
        str(tmp_path / "made"),
        str(copies),
        "--json",
    ]
    assert main(command) == 0
    rows = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    for ours, none, made, same in zip(*(rows[index::4] for index in range(4)), strict=True):
        assert all(
            made[name] == pytest.approx(ours[name], abs=0.1) and same[name] == none[name] for name in known(ours)
        )
    (tmp_path / "made" / "a_farend_singletalk_clean.wav").unlink()
    assert main(command) == 1
    out, errors = capsys.readouterr()
    assert len(out.splitlines()) == 8 and "a_farend_singletalk_mic.wav: has no result" in errors


def test_the_summary_has_paired_differences_in_each_format():
    calls = [(gain * ECHO[:4000], FAR[:4000], np.zeros(4000, np.float32)) for gain in (1, 2, 3)]
    scores = score(
        calls, {"a_1": lambda mic, far: mic * np.abs(mic).max(), "b": lambda mic, far: mic * np.abs(mic).max() / 10}
    )
    first, _, second, level = csv.DictReader(io.StringIO(scores.table("csv")))
    assert float(first["high"]) - float(first["low"]) > 3
    assert [float(second[f"difference_{name}"]) for name in ("mean", "low", "high")] == pytest.approx(
        [20] * 3, abs=0.05
    )
    assert (level["figure"], level["mean"]) == ("talker level, dB", "")
    assert "| not measured | not measured |" in str(scores) and r"a\_1 & b & b $-$ a\_1 \\" in scores.table("latex")


@pytest.mark.parametrize(
    ("scenario", "seconds", "start", "stop"),
    [
        (FAR_END_ONLY, 16, 0, 16),
        (FAR_END_ONLY, 24, 12, 24),
        (DOUBLE_TALK, 12, 0, 12),
        (DOUBLE_TALK, 35, 25, 35),
        (NEAR_END_ONLY, 35, 0, 20),
    ],
)
def test_the_scored_part_is_the_challenges(scenario, seconds, start, stop):
    part = scored_part(scenario, seconds * RATE)
    assert (part.start, part.stop) == pytest.approx((start * RATE, stop * RATE), abs=1)


def test_a_batch_runs_each_call_once_and_gives_what_each_gives_alone():
    aec, blocks = tiny("paper", block=256), []
    aec.postfilter.register_forward_hook(lambda _, inputs, output: blocks.append(len(inputs[0])))
    calls = [
        {"mic": (ECHO + NEAR)[:samples], "far": FAR[:samples], "near": NEAR[:samples], "echo": ECHO[:samples]}
        for samples in (7000, 5120, 6001)
    ]
    together = score(calls, {"mine": aec}).rows
    assert blocks == [3] * 29
    for call, row in zip(calls, together, strict=True):
        alone = score([call], {"mine": aec}).rows[0]
        out = aec(torch.tensor(call["mic"]), torch.tensor(call["far"]))
        assert row["si_sdr_db"] == pytest.approx(metrics.si_sdr(torch.tensor(call["near"]), out.near).item(), abs=0.01)
        assert row["s_pf_db"] == pytest.approx(alone["s_pf_db"], abs=0.01)


def test_dither_is_no_talker_but_a_quiet_recording_has_one_and_erle_has_a_limit():
    dither = np.random.default_rng(0).integers(-1, 2, 7000).astype(np.float32) / 32768
    echo, far, near = ECHO[:7000], FAR[:7000], NEAR[:7000]
    calls = [
        (echo, far, dither),
        (near + dither, far, near),
        ((echo + near) / 1e4, far, near / 1e4),
        (echo, far, 0 * near),
    ]
    rows = score(calls, {"mute": lambda mic, far: 0 * mic}).rows
    assert [row["scenario"] for row in rows] == [FAR_END_ONLY, NEAR_END_ONLY, DOUBLE_TALK, FAR_END_ONLY]
    assert rows[-1]["erle_db"] == 60


def test_names_stay_text_in_each_format():
    scores = score([(ECHO[:4000], FAR[:4000], NEAR[:4000])], dict.fromkeys(["=1+1", "_x_ [a](b)", "a|b<c>--"], "none"))
    assert [row["system"] for row in csv.DictReader(io.StringIO(scores.table("csv")))][0] == "'=1+1"
    assert r"| =1+1 | \_x\_ [a]\(b) | a\|b\<c\>-- |" in scores.table()
    assert r"& a\textbar{}b\textless{}c\textgreater{}-{}- &" in scores.table("latex")


@pytest.mark.parametrize("name", ["aec3", "speex"])
def test_a_peer_is_aligned_at_48_khz(name):
    voice = soxr.resample(FAR, RATE, 48000)
    try:
        passed = getattr(peers, name)(voice, 0 * voice, 48000)
    except ImportError as error:
        pytest.skip(str(error))
    assert abs(np.correlate(passed[48000 - 900 : 96000 + 900], voice[48000:96000]).argmax() - 900) <= 6


def test_a_missing_extra_is_named_with_its_install_command(monkeypatch, capsys):
    for module in ("pystoi", "livekit.rtc"):
        monkeypatch.setitem(sys.modules, module, None)
    (row,) = score([(ECHO + NEAR, FAR, NEAR)], {"none": None}).rows
    assert (
        row["stoi"] is None
        and row["pesq"]
        and 'STOI needs pystoi: run pip install ".[score]"' in capsys.readouterr().err
    )
    with pytest.raises(ImportError, match=r"\[peers\]"):
        score([(ECHO + NEAR, FAR, NEAR)], {"aec3": "aec3"})


@pytest.mark.parametrize(
    ("system", "words"), [(lambda mic, far: mic[1:], "the shape"), (lambda mic, far: mic * np.nan, "not finite")]
)
def test_a_wrong_result_is_named(system, words):
    with pytest.raises(ValueError, match=f"mine gave .*{words}"):
        score([(ECHO, FAR, NEAR)], {"mine": system})


@pytest.mark.slow
def test_a_trace_shows_the_filter_finding_the_room(default):
    found = trace(default, ECHO, FAR, np.pad(room(0), (300, 0)))
    assert np.allclose(found.near, default(torch.tensor(ECHO), torch.tensor(FAR)).near, atol=1e-4)
    assert found.mask.shape == found.step_size.shape == found.spectrograms["result"].shape == (len(found.times), 257)
    assert found.delay_ms[-1] == pytest.approx(300 / 16, abs=0.1)
    assert found.misalignment[-1] < found.misalignment[0] - 3 and found.erle[-1] > found.filter_erle[-1] > 10
    assert "misalignment, dB" in [axes.get_title() for axes in found.plot().axes]


def test_a_model_without_a_filter_is_traced_too():
    found = trace(tiny("paper", partitions=0), ECHO[:999], FAR[:999])
    assert found.step_size is None and "mask" in [axes.get_title() for axes in found.plot().axes]
