"""Two recordings that are not in step, and what the report says of them."""

import numpy as np
import pytest
import soundfile
import soxr
import torch

import diffaec
from diffaec import metrics
from diffaec.runtime import Stream
from tests.helpers import RATE, agreement, demo_call, echo_of, loss_db, speech


def at(start, stop=None):
    return slice(int(start * RATE), stop and int(stop * RATE))


def late(signal, seconds):
    return np.pad(signal, (int(seconds * RATE), 0))[: len(signal)]


@pytest.fixture
def clean(tmp_path):
    def run(mic, far, **options):
        noise = 1e-4 * np.random.default_rng(0).standard_normal(len(mic))
        for name, signal in (("mic", mic + noise), ("far", far)):
            soundfile.write(tmp_path / f"{name}.wav", signal, RATE, "FLOAT")
        report = diffaec.cancel(*(tmp_path / f"{name}.wav" for name in ("mic", "far", "out")), **options)
        return soundfile.read(tmp_path / "out.wav", dtype="float32")[0], report

    return run


def level(near, out):
    return metrics.talker_level(torch.tensor(near), torch.tensor(out)).item()


def ending_in_double_talk(clean, echo, far):
    """Checks the result, and returns the report."""
    near = speech(99, 3)
    out, report = clean(echo + np.pad(near, (len(echo) - len(near), 0)), far)
    assert len(out) == len(echo)
    assert loss_db(echo[at(0, -3.1)], out[at(0, -3.1)]) > 30
    assert level(near, out[at(-3)]) > -3
    assert not report.warnings
    return report


def test_gaps_in_the_loopback_are_found_and_filled(clean):
    replies, pauses = [speech(seed, seconds) for seed, seconds in enumerate((4, 2, 3, 7))], (0.3, 58, 4)
    played = np.concatenate(
        [np.pad(reply, (0, int(pause * RATE))) for reply, pause in zip(replies, (*pauses, 0), strict=True)]
    )
    report = ending_in_double_talk(clean, echo_of(played, delay=700), np.concatenate(replies))
    assert [gap.seconds for gap in report.gaps] == pytest.approx(pauses, abs=0.002)
    assert [gap.start for gap in report.gaps] == pytest.approx([4.04, 6.34, 67.34], abs=0.2)


@pytest.mark.parametrize("seconds", [-1.5, -0.01, 0.3])
def test_a_microphone_may_lose_or_repeat_samples(clean, seconds):
    far = speech(1, 16)
    echo = echo_of(far, delay=700)
    report = ending_in_double_talk(clean, np.concatenate([echo[at(0, 6)], echo[at(6 - seconds)]]), far)
    assert [step.delay_ms for step in report.offsets] == pytest.approx([43.75, 43.75 + 1000 * seconds], abs=0.2)
    assert not report.gaps


@pytest.mark.parametrize("ppm", [-500, 40, 500])
def test_drift_is_followed_also_through_zero(clean, ppm):
    far = speech(2, 20)
    echo = soxr.resample(echo_of(far, delay=80), RATE, RATE * (1 + 1e-6 * ppm))
    assert ending_in_double_talk(clean, echo, far).drift_ppm == pytest.approx(ppm, abs=5)


@pytest.mark.slow
def test_the_far_end_may_start_five_minutes_earlier(clean):
    far = speech(3, 310)
    assert ending_in_double_talk(clean, echo_of(far)[at(299)], far).delay_ms == pytest.approx(-299_000, abs=0.2)


@pytest.mark.parametrize(("seconds", "echo_gain"), [(0.25, 0.1), (0.9, 0.5), (0.4, 0)])
def test_a_talker_who_returns_in_the_far_end_is_not_taken_for_echo(clean, seconds, echo_gain):
    near = np.pad(speech(4, 12), (4 * RATE, 0))
    far = np.pad(speech(5, 4), (0, 12 * RATE)) + 0.3 * late(near, seconds)
    out, report = clean(near + echo_gain * echo_of(far, delay=640), far)
    assert level(near[at(4)], out[at(4)]) > -3
    assert [step.delay_ms for step in report.offsets] == pytest.approx([40] if echo_gain else [], abs=0.2)


def test_the_report_names_where_there_was_no_echo_and_draws_it(clean, tmp_path):
    far = speech(6, 24)
    echo = echo_of(far, delay=640)
    echo[at(8, 17)] = 0
    (stretch,) = clean(echo, far, plot=tmp_path / "call.png")[1].stretches
    assert (stretch.problem, stretch.start, stretch.end) == (
        "no echo found",
        pytest.approx(8, abs=1),
        pytest.approx(17, abs=1),
    )
    assert (tmp_path / "call.png").stat().st_size > 10_000


def test_no_figure_is_given_for_an_echo_that_is_not_there(clean):
    report = clean(np.zeros(6 * RATE), speech(7, 6))[1]
    assert (report.delay_ms, report.echo_removed_db) == (None, None)


def test_a_shift_by_hand_is_obeyed_and_a_wrong_one_shows(clean):
    far = speech(8, 12)
    echo = late(echo_of(far), 4)
    right, wrong = (clean(echo, far, shift_ms=shift)[1] for shift in (3950, 7000))
    assert (right.shift_ms, right.stretches) == (3950, [])
    assert right.echo_removed_db > 30
    assert wrong.echo_removed_db < 10
    assert "echo not removed" in {stretch.problem for stretch in wrong.stretches}


def test_causal_is_the_streams_result_and_the_whole_file_does_better(clean, tmp_path):
    far, near = speech(9, 12), np.pad(speech(10, 2), (0, 10 * RATE))
    causal, whole = (clean(echo_of(far, delay=640) + near, far, causal=causal)[0] for causal in (True, False))
    stream, mic = Stream(), soundfile.read(tmp_path / "mic.wav")[0]
    assert agreement(np.concatenate([stream.process(mic, far), stream.flush()])[stream.latency :], causal) > 80
    assert level(near[at(0, 2)], whole[at(0, 2)]) > -1.5
    assert agreement(near[at(0, 2)], whole[at(0, 2)]) > agreement(near[at(0, 2)], causal[at(0, 2)]) + 3


def test_hindsight_improves_the_seconds_after_a_change_of_room(clean, monkeypatch):
    far, near = speech(11, 20), np.pad(speech(12, 2), (9 * RATE, 9 * RATE))
    first, second = (echo_of(far, seed, 640 + 9 * seed) for seed in (0, 1))
    mic = np.concatenate([first[at(0, 9)], second[at(9)]]) + near
    with_it = agreement(near[at(9, 11)], clean(mic, far)[0][at(9, 11)])
    monkeypatch.setattr("diffaec.recordings.passes._has_moved", lambda *_: False)
    without = agreement(near[at(9, 11)], clean(mic, far)[0][at(9, 11)])
    assert with_it > without + 3


def test_a_phrase_that_is_played_again_does_not_lure_the_alignment_away(clean):
    """It is heard better the second time, when nobody talks over it."""
    phrase, pause = speech(13, 6), np.zeros(9 * RATE, np.float32)
    replies = [np.concatenate([speech(14, 4), phrase]), speech(15, 3), np.concatenate([phrase, speech(16, 3)])]
    echo = echo_of(np.concatenate([replies[0], pause, replies[1], pause, replies[2]]), delay=640)
    echo[at(4, 10)] += speech(17, 6)
    report = clean(echo, np.concatenate(replies))[1]
    assert [step.delay_ms for step in report.offsets] == pytest.approx([40, 9040, 18040], abs=0.2)


def test_silence_at_the_end_of_a_file_does_not_change_what_comes_before(tmp_path):
    far, outputs = speech(18, 24), []
    mic = echo_of(far, delay=640) + np.pad(speech(19, 4), (20 * RATE, 0)) + 0.01 * torch.randn(len(far)).numpy()
    for silence in (0, 3 * RATE):
        for name, signal in (("mic", mic - mic.mean()), ("far", far)):
            soundfile.write(tmp_path / f"{name}.wav", np.pad(signal, (0, silence)), RATE, "FLOAT")
        diffaec.cancel(*(tmp_path / f"{name}.wav" for name in ("mic", "far", "out")))
        outputs.append(soundfile.read(tmp_path / "out.wav")[0][at(20, 23.9)])
    assert agreement(*outputs) > 30


@pytest.mark.parametrize("period", [3.008, 13])
def test_a_far_end_that_repeats_itself_is_aligned_with_the_smallest_jump(clean, period):
    far = np.resize(speech(0, 13)[at(0, period)], 60 * RATE)
    _, report = clean(echo_of(far, delay=380), far)
    assert [step.delay_ms for step in report.offsets] == pytest.approx([23.75], abs=0.2)


@pytest.mark.parametrize("how", ["ends", "falls silent", "pauses", "hisses"])
def test_an_echo_that_goes_on_without_its_far_end_gets_a_warning_and_a_true_figure(clean, how):
    played = speech(0, 16)
    far = played[at(0, 10)] if how == "ends" else played.copy()
    far[at(10, 14 if how == "pauses" else None)] = 0
    far += (how == "hisses") * 1e-3 * played.std() * np.random.default_rng(0).standard_normal(len(far), np.float32)
    out, report = clean(mic := echo_of(played, delay=700), far)
    (stretch,) = report.stretches
    assert stretch.problem == "echo without a far end" and stretch.start == pytest.approx(10, abs=1)
    assert any("ends at 10 s of 16" in warning for warning in report.warnings) == (how == "ends")
    assert report.echo_removed_db == pytest.approx(loss_db(mic, out), abs=1.5)


def test_a_far_end_that_ends_before_double_talk_gets_no_figure_that_hides_its_echo(clean):
    played, talker = speech(0, 16), np.pad(3 * speech(5, 6), (10 * RATE, 0))
    _, report = clean(echo_of(played, delay=700) + talker, played[at(0, 10)])
    assert any("ends at 10 s of 16" in warning for warning in report.warnings) and report.echo_removed_db < 6


@pytest.mark.parametrize("model", ["default", "default-2"])
def test_looking_ahead_keeps_a_faint_talker_as_well_as_a_stream_does(model, tmp_path):
    far, talker = speech(0, 8), np.pad(0.3 * demo_call()[1][8 * RATE : 11 * RATE], (5 * RATE, 0))
    paths, levels = [tmp_path / f"{name}.wav" for name in ("mic", "far", "out")], []
    for path, signal in zip(paths, (echo_of(np.tanh(4 * far) / 4, delay=700) + talker, far), strict=False):
        soundfile.write(path, signal, RATE, "FLOAT")
    for causal in (True, False):
        diffaec.cancel(*paths, model=model, causal=causal)
        levels.append(loss_db(talker, soundfile.read(paths[2])[0] * (np.arange(len(far)) >= 5 * RATE)))
    assert abs(levels[1] - levels[0]) < 1


@pytest.mark.parametrize("hum", [0, 0.02])
def test_a_talker_who_answers_a_far_end_that_has_fallen_silent_is_no_such_echo(clean, hum):
    far, talker = np.pad(speech(0, 8), (0, 5 * RATE)), np.pad(np.tile(demo_call()[0][-40000:], 2), (8 * RATE, 0))
    noise = hum * echo_of(np.random.default_rng(0).standard_normal(len(far), np.float32), 3)
    _, report = clean(echo_of(far, delay=700) + talker + noise, far)
    over_the_hum = loss_db(far[: 8 * RATE], noise[: 8 * RATE])  # which the echo-only result keeps
    assert not report.warnings and report.echo_removed_db > min(30, over_the_hum - 4)


def test_a_microphone_may_lose_samples_while_the_far_end_repeats_itself(clean):
    far = np.resize(speech(0, 5), 40 * RATE)
    echo = np.delete(echo_of(far, delay=700), at(26, 26.9))
    out, report = clean(echo + np.pad(2 * speech(99, 3), (len(echo) - 3 * RATE, 0)), far)
    assert [step.delay_ms for step in report.offsets] == pytest.approx([43.75, -856.25], abs=0.2)
    assert loss_db(echo[at(27, 36)], out[at(27, 36)]) > 30


def test_an_echo_with_no_room_that_jumps_ahead_of_the_far_end_is_still_the_echo(clean):
    far = speech(0, 14)
    report = clean(np.delete(late(far, 0.04), at(6, 6.05)), far)[1]
    assert [step.delay_ms for step in report.offsets] == pytest.approx([40, -10], abs=0.2)


@pytest.mark.parametrize("seconds", [0.01, 0.025])
def test_a_softer_echo_before_the_main_one_is_no_sign_of_swapped_files(clean, seconds):
    far = speech(22, 6)
    dry = 0.3 * echo_of(far) + far
    report = clean(late(dry, 0.2) + 0.5 * late(dry, 0.2 - seconds), far)[1]
    assert not report.warnings and report.delay_ms == pytest.approx(200, abs=0.2)
