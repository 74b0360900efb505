"""Mutes, offsets, overloud chunks, loops, second loudspeakers, long rooms and stereo, each at several values."""

import numpy as np
import pytest
import scipy.signal
import soundfile
import torch

import diffaec
from benchmarks.shared import feedback
from diffaec.live.choice import open_engine
from diffaec.models.model_file import reconfigured
from diffaec.runtime import Stream
from tests.helpers import RATE, agreement, echo_of, loss_db, room, speech

SECONDS, ALONE, TALK = 16, slice(9 * RATE, 12 * RATE), slice(12 * RATE, None)
SEEDS = pytest.mark.parametrize("seed", [1, 2])


def voice(seed):
    return 0.04 * (said := speech(seed, SECONDS)) / said.std()


def voices(seed):
    return voice(seed), voice(seed + 10) * (np.arange(SECONDS * RATE) >= TALK.start)


def hiss(signal):
    return (signal + 4e-5 * np.random.default_rng(0).standard_normal(len(signal))).astype(np.float32)


def cancelled(mic, far):
    stream = Stream()
    return np.concatenate([stream.process(mic, far), stream.flush()])[stream.latency :]


def is_right(mic, near, out, alone=ALONE):
    """The second limit also holds the talker's level within about 3 dB."""
    return bool(loss_db(mic[alone], out[alone]) > 30 and agreement(near[TALK], out[TALK]) > 10)


def check(mic, near, out, alone=ALONE):
    assert is_right(mic, near, out, alone), (loss_db(mic[alone], out[alone]), agreement(near[TALK], out[TALK]))


@SEEDS
@pytest.mark.parametrize(("seconds", "dither", "hum"), [(1, 0, 0), (5, 0, 0), (5, 1, 0), (5, 3, 1e-3)])
def test_the_room_is_still_known_after_a_mute(seed, seconds, dither, hum):
    (far, near), time = voices(seed), np.arange(seconds * RATE) / RATE
    mic = hiss(echo_of(far, seed, 640) + near)
    last_bits = np.random.default_rng(seed).integers(-dither, dither + 1, len(time)) / 32768
    mic[TALK.start - len(time) : TALK.start] = last_bits + hum * np.sin(2 * np.pi * 50 * time)
    check(mic, near, cancelled(mic, far), slice(4 * RATE, 7 * RATE))


@SEEDS
@pytest.mark.parametrize("gain", [0.15, 0.02])
def test_an_echo_that_has_only_become_softer_is_no_mute(seed, gain):
    far, engine = voice(seed), open_engine("default")
    echo = echo_of(far, seed, 640) * np.where(np.arange(len(far)) < 5 * RATE, 1, gain)
    assert loss_db(echo[TALK], engine.run(hiss(echo)[None], far[None])[1][0, TALK]) > 15


@SEEDS
@pytest.mark.parametrize("samples", [160, 320, 480, 640, 800])
def test_a_softer_echo_that_comes_first_is_removed(seed, samples):
    (far, near), main = voices(seed), 3100 + 110 * seed
    mic = hiss(echo_of(far, seed, main) + 0.5 * echo_of(far, seed + 5, main - samples) + near)
    check(mic, near, cancelled(mic, far))


@SEEDS
def test_the_echo_of_an_answer_after_a_ringing_tone_is_removed(seed):
    (far, near), time = voices(seed), np.arange(9 * RATE) / RATE
    far[: len(time)] = 0.04 * (np.sin(2 * np.pi * 440 * time) + np.sin(2 * np.pi * 480 * time)) * (time % 6 < 2)
    mic = hiss(echo_of(far, seed, 3200) + near)
    check(mic, near, cancelled(mic, far))


@SEEDS
@pytest.mark.parametrize("offsets", [(0.02, 0), (-0.3, 0), (0, 0.2)])
def test_a_dc_offset_does_no_harm(seed, offsets):
    far, near = voices(seed)
    mic = hiss(echo_of(far, seed, 640) + near)
    check(mic, near, cancelled(mic + offsets[0], far + offsets[1]))


@pytest.mark.parametrize(("gain", "samples"), [(100, 160), (32768, 160), (32768, 4000)])
@pytest.mark.parametrize("which", [0, 1], ids=["mic", "far"])
def test_an_overloud_chunk_does_no_lasting_harm(gain, samples, which):
    far, near = voices(3)
    call = [hiss(echo_of(far, 3, 640) + near), far]
    call[which][np.abs(call[which][: 5 * RATE]).argmax() :][:samples] *= gain
    check(call[0], near, cancelled(*call))


def test_a_call_that_stays_in_the_range_of_int16_is_believed():
    far, near = voices(4)
    mic = hiss(echo_of(far, 4, 640) + near)
    check(mic, near, cancelled(32768 * mic, 32768 * far) / 32768)


LOOPS = [(seed, *loop, resonance) for seed in (1, 2) for loop in feedback.LOOPS for resonance in (None, 700)]


@pytest.mark.parametrize(("seed", "gain", "buffer", "resonance"), LOOPS)
def test_a_result_that_is_played_back_does_not_howl(seed, gain, buffer, resonance):
    near, response = voice(seed)[: feedback.SECONDS * RATE], room(seed)
    if resonance:
        response = response + 3 * scipy.signal.lfilter(*scipy.signal.iirpeak(seed * resonance, 3, RATE), response)
    assert abs(feedback.excess_db(Stream(), near, response, gain, buffer)) < feedback.MOST_DB


@SEEDS
@pytest.mark.parametrize(("seconds", "gain"), [(0.1, 0.7), (0.25, 1.4), (0.6, 0.7)])
def test_a_second_loudspeaker_is_removed(seed, seconds, gain):
    far, near = voices(seed)
    mic = hiss(echo_of(far, seed, 640) + gain * echo_of(far, seed + 5, 640 + round(seconds * RATE)) + near)
    check(mic, near, cancelled(mic, far))


@pytest.mark.parametrize("t60", [0.8, 1.2])
def test_long_reverberation_is_removed_in_most_calls(t60):
    passed = 0
    for seed in range(1, 9):
        (far, near), tail = voices(seed), room(seed + 5, t60, 3 * RATE // 2)
        tail[:160] = 0
        late = scipy.signal.fftconvolve(np.pad(far, (640, 0)), tail / np.linalg.norm(tail))[: len(far)]
        mic = hiss(0.7 * (echo_of(far, seed, 640) + late) + near)
        passed += is_right(mic, near, cancelled(mic, far))
    assert passed >= 6


def stereo_call(seed):
    (left, near), right = voices(seed), voice(seed + 20)
    return hiss(0.7 * (echo_of(left, seed, 640) + echo_of(right, seed + 5, 660)) + near), np.stack([left, right]), near


@SEEDS
def test_cancel_takes_a_stereo_far_end_as_two_channels_unasked(seed, tmp_path):
    mic, far, near = stereo_call(seed)
    soundfile.write(tmp_path / "mic.wav", mic, RATE, "FLOAT")
    soundfile.write(tmp_path / "far.wav", far.T, RATE, "FLOAT")
    report = diffaec.cancel(tmp_path / "mic.wav", tmp_path / "far.wav", tmp_path / "out.wav")
    check(mic, near, soundfile.read(tmp_path / "out.wav")[0])
    assert not any("channels" in warning for warning in report.warnings)


@torch.no_grad()
def test_stereo_in_torch_is_stereo_in_c_and_two_equal_channels_are_one(default):
    mic, far, _ = (torch.tensor(signal[..., : 80 * 256]) for signal in stereo_call(1))
    mic = mic + torch.tensor(voice(11)[: len(mic)]) * (torch.arange(len(mic)) > 9000)  # or only rounding would be left
    aec, engine = diffaec.load(far_channels=2), open_engine("default").reconfigured(far_channels=2)
    assert agreement(aec(mic, far).near[:-256], engine.run(mic[None].numpy(), far[None].numpy())[0][0, 256:]) > 40
    one, two = (reconfigured(model, {"drift_gain": 0.0}).double() for model in (default, aec))
    assert agreement(one(mic, far[0]).near, two(mic, far[:1].expand(2, -1)).near) > 100


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda: diffaec.load(far_channels=2)(*torch.zeros(2, 999)), r"\(\.\.\., 2, time\)"),
        (lambda: diffaec.load("paper", far_channels=2), "device architecture"),
        (lambda: diffaec.load(far_channels=3), "from 1 to 2"),
    ],
)
def test_stereo_where_it_does_not_fit_is_named(use, words):
    with pytest.raises(ValueError, match=words):
        use()
