"""The benchmarks' own arithmetic and adapters."""

import numpy as np
import pytest
import soundfile
import torch

from benchmarks import asr, conditions, shortfall, tables, trade_off
from benchmarks.__main__ import main
from benchmarks.shared import paper_measures, peers, plain_mixer, speed_training
from benchmarks.shared.real_calls import read_calls
from diffaec.scenes import Corpus, Folders
from tests.helpers import RATE, agreement, demo_call, loss_db, tiny


def printed_rows(capsys):
    rows = ([cell.strip() for cell in line.split("|")] for line in capsys.readouterr().out.splitlines())
    return {cells[1]: cells[2:] for cells in rows if len(cells) > 2}


@pytest.mark.parametrize("name", ["WebRTC AEC3", "SpeexDSP", "default"])
def test_each_system_is_aligned_and_removes_echo(name):
    system = peers.systems(["default"], with_peers=True).get(name) or pytest.skip("libspeexdsp is not installed")
    mic, far = (signal[: 5 * RATE] for signal in demo_call())
    cleaned, passed = system(np.stack([mic, far]), np.stack([far, 0 * far]))
    assert loss_db(mic[3 * RATE :], cleaned[3 * RATE :]) > 10
    assert abs(np.correlate(passed[RATE - 300 : 3 * RATE + 300], far[RATE : 3 * RATE]).argmax() - 300) <= 2


def test_a_copy_of_the_challenge_is_read_by_folder_or_file_name(tmp_path):
    (tmp_path / "farend-singletalk").mkdir()
    for stem in ("farend-singletalk/a", "b_doubletalk_with_movement", "c_sweep"):
        for suffix, frames in (("mic", 4800), ("lpb", 3000)):
            soundfile.write(tmp_path / f"{stem}_{suffix}.wav", np.zeros(frames), 48000)
    calls = read_calls(tmp_path, "test")
    assert {(call.scenario, len(call.mic), len(call.far)) for call in calls} == {
        ("farend_singletalk", 1600, 1600),
        ("doubletalk", 1600, 1600),
    }


def test_recovery_is_counted_from_the_change():
    curve = torch.cat([torch.full((paper_measures.BEFORE + 5,), 15.0), torch.arange(200) / 10])[None]
    assert paper_measures.steady_state(curve) == 15
    assert paper_measures.recovery_seconds(curve) == pytest.approx(85 * 0.016)


def test_a_benchmark_rewrites_its_own_tables_and_nothing_else():
    def page(first, end=""):
        fence = "```\npython -m benchmarks {}\n```\n\n".format
        return f"# A\n\n{fence('real')}Before.\n\n{first}\nAfter.\n\n{end}## B\n\n| by hand |\n\n{fence('asr')}| 9 |\n"

    printed = "noise\n\n| default-2 | -1.5 | -0.0 |\n| --- |\n\n| more |\n"
    expected = page("| `default-2` | −1.5 | 0.0 |\n| --- |\n", "| more |\n\n")
    assert tables.with_tables(page("| old |\n"), "python -m benchmarks real", printed) == expected
    assert tables.with_tables(expected, "python -m benchmarks real", printed) == expected
    assert tables.commands(expected) == ["python -m benchmarks real", "python -m benchmarks asr"]


def test_the_timed_cases_take_the_same_step(monkeypatch):
    aec, gradients = tiny("paper", block=256), []
    monkeypatch.setattr("diffaec.load", lambda _: aec)
    for keys in ({"obvious": True}, {}, {"recompute_blocks": 2}):
        speed_training._make_step(speed_training.Case("", 4, **keys), 2, torch.device("cpu"))()
        gradients.append(torch.cat([weight.grad.flatten() for weight in aec.parameters()]))
    assert all(agreement(gradients[0], other) > 60 for other in gradients[1:])


def test_transcripts_are_compared_as_plain_words():
    assert asr.plain_words(" Mr. Brown's hat-box, please!") == "mister brown's hat box please"


@pytest.mark.slow
def test_the_paper_benchmark_puts_the_oracle_above_an_untrained_network(data, tmp_path, capsys):
    model, figure = tmp_path / "model", tmp_path / "figure.png"
    tiny("paper", block=256, partitions=8).save(model)
    assert main(["paper", "--data", str(data), "--scenes", "1", "--model", str(model), "--figure", str(figure)]) == 0
    rows = printed_rows(capsys)
    oracle, untrained = (float(rows[f"{name}: both"][2].split()[0]) for name in ("oracle mask", model))  # ΔPESQ
    assert oracle > untrained + 0.5
    assert figure.exists()


@pytest.mark.slow
def test_the_scoring_benchmark_times_a_model(data, tmp_path, capsys):
    tiny("paper", block=256).save(model := tmp_path / "model")
    assert main(["scoring", "--data", str(data), "--scenes=1", "--seconds=1", "--model", str(model)]) == 0
    assert float(printed_rows(capsys)[str(model)][0]) > 0


def test_the_shortfall_benchmark_changes_one_thing_a_row(data, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(paper_measures, "SECONDS", 2)
    monkeypatch.setattr(shortfall, "SHORT_T60", 0.5)
    tiny("paper", block=256, partitions=8, minimum_blocks=90).save(tmp_path / "model")
    assert main(["shortfall", "--data", str(data), "--scenes", "1", "--model", str(tmp_path / "model")]) == 0
    rows = printed_rows(capsys)
    usual, steered = rows["as in Table I"], rows[shortfall.STEERED]
    assert steered[0] == steered[4] != usual[0]  # filter ERLE


def test_a_harder_mask_trades_the_talker_for_erle_and_leaves_the_models_own_point(data, monkeypatch):
    monkeypatch.setattr(paper_measures, "SECONDS", 1)
    scenes = paper_measures.draw_trial(Corpus(Folders.under(data), "test"), 1).scenes
    aec, out = paper_measures.with_oracle(scenes)
    (erle, s_pf), own = trade_off.curve(aec, out, scenes), paper_measures.echo_measures(aec, out, scenes)
    assert (np.diff(erle) > 0).all() and (np.diff(s_pf) < 0).all()
    assert trade_off.where_level(s_pf, erle, own["S_PF"].item()) == f"{own['ERLE'].item():.1f}"
    assert trade_off.where_level(erle, s_pf, erle.max() + 1) == "out of range"


def test_the_plain_mixer_keeps_the_papers_ranges_on_both_sides_of_the_change(data):
    scenes, change = plain_mixer.mix(Corpus(Folders.under(data), "train"), 0, plain_mixer.Choices())
    assert 7.2 <= change <= 8.8
    torch.testing.assert_close(scenes.mic, scenes.near + scenes.echo + scenes.noise)
    for half in (slice(0, int(change * RATE)), slice(int(change * RATE), None)):
        near, echo, noise = (signal[0, half].numpy() for signal in scenes[2:])
        assert -10 <= loss_db(echo, near) <= 10
        assert 30 <= loss_db(echo, noise) <= 35


def test_a_condition_changes_one_level_and_keeps_the_sum(data):
    usual = paper_measures.draw_trial(Corpus(Folders.under(data), "test"), 1).scenes
    under, louder = conditions.with_talker_at(usual, -15), conditions.scaled(usual, mic_db=12)
    assert loss_db(under.echo.numpy(), under.near.numpy()) == pytest.approx(15, abs=0.01)
    assert loss_db(louder.echo.numpy(), usual.echo.numpy()) == pytest.approx(12, abs=0.01)
    for scenes in (under, louder):
        torch.testing.assert_close((scenes.mic, scenes.far), (scenes.near + scenes.echo + scenes.noise, usual.far))
