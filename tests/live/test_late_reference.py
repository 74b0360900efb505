"""A far end that comes after its echo, and the sounds that only look like one."""

import numpy as np
import pytest
import scipy.signal
import soxr

from diffaec.runtime import Stream
from tests.helpers import RATE, agreement, echo_of, loss_db, speech, through_python

COLD = Stream().latency


def late(signal, seconds):
    return np.pad(signal, (round(seconds * RATE), 0))[: len(signal)]


def noisy(signal, level=1e-4):
    return signal + level * np.random.default_rng(0).standard_normal(len(signal), np.float32)


def with_pauses(signal):
    """Of 0.3 s, after each 1.2 s."""
    return signal * (np.arange(len(signal)) % (3 * RATE // 2) < 1.2 * RATE)


def late_call(seconds_late, seconds=6):
    far = with_pauses(speech(0, seconds))
    return noisy(echo_of(far)), late(far, seconds_late)


def feed(stream, mic, far, chunks):
    return np.concatenate(list(map(stream.process, *(np.array_split(x, chunks, -1) for x in (mic, far)))), -1)


@pytest.mark.parametrize("seconds", [0.002, 0.03, 0.31])
def test_the_microphone_is_held_as_far_as_needed_and_the_echo_goes(seconds):
    (mic, far), stream = late_call(seconds), Stream()
    out = feed(stream, mic, far, 300)
    assert loss_db(mic[5 * RATE :], out[5 * RATE :]) > 30
    assert stream.latency - COLD == pytest.approx((seconds + 0.02) * RATE, abs=2)
    stats = stream.stats()
    assert stats["echo_found"] and not stats["far_end_late"] and stats["latency_ms"] == 1000 * stream.latency / RATE


def test_a_microphone_that_ducks_its_echo_is_held_too():
    far, stream = with_pauses(speech(0, 5)), Stream()
    ducking = np.where(np.arange(len(far)) % 4000 < 1500, 0.03, 1)
    room = np.append(1, 0.2 * np.random.default_rng(0).standard_normal(480) * np.geomspace(1, 0.3, 480))
    stream.process(noisy(ducking * np.convolve(far, 0.3 * room)[: len(far)], 1e-5), late(far, 0.09))
    assert stream.latency - COLD == pytest.approx(0.11 * RATE, abs=2)


def test_the_hold_waits_for_a_pause_and_loses_no_sample():
    (mic, far), stream, latencies = late_call(0.1), Stream(), []
    talker = np.pad(speech(1, 1), (5 * RATE, 0))
    chunks = zip((mic + talker).reshape(-1, 160), far.reshape(-1, 160), strict=True)
    pieces = [(stream.process(*chunk), latencies.append(stream.latency))[0] for chunk in chunks]
    grown = 160 * (1 + latencies.index(stream.latency))
    assert mic[grown - 800 : grown].std() < 0.05 * mic.std()
    out = np.concatenate([*pieces, stream.flush()])[stream.latency :]
    assert len(out) == len(mic) and agreement(talker[5 * RATE :], out[5 * RATE :]) > 6
    stream.process(mic[:1], far[:1])
    assert stream.latency == COLD


def test_a_hold_that_is_waiting_does_not_cut_the_end_off_a_flush():
    far, stream = speech(0, 4), Stream()
    for chunks in zip(noisy(echo_of(far)).reshape(-1, 4000), late(far, 0.1).reshape(-1, 4000), strict=True):
        stream.process(*chunks)
        if stream.stats()["far_end_late"]:
            break
    assert stream.stats()["far_end_late"] and len(stream.flush()) == stream.latency == COLD


@pytest.mark.parametrize(("settings", "calls"), [({"hold_ms": 0}, ()), ({"hold_ms": 10}, ()), ({}, (2,))])
def test_an_explicit_hold_and_a_batch_keep_their_latency_and_say_that_the_far_end_is_late(settings, calls):
    stream = Stream(**settings)
    latency = stream.latency
    stream.process(*(np.broadcast_to(x, (*calls, len(x))) for x in late_call(0.2, 4)))
    assert (stream.latency, stream.stats()["far_end_late"], stream.stats()["echo_found"]) == (latency, True, False)


def no_late_echo(kind):
    talker = noisy(echo_of(with_pauses(speech(2, 7)), 1))
    other = speech(3, 7) * (np.arange(7 * RATE) // RATE % 2)
    telephone = scipy.signal.butter(4, (300, 3400), "band", fs=RATE, output="sos")
    return {
        "an echo with no delay": (noisy(echo_of(other)), other),
        "no echo": (talker, other),
        "sidetone": (talker, 0.3 * late(talker, 0.01)),
        "filtered sidetone": (talker, scipy.signal.sosfilt(telephone, late(talker, 0.08))),
        "sidetone without the room's noise": (noisy(talker, 0.003), late(talker, 0.05)),
        "a voice that returns": (talker, 0.3 * echo_of(late(talker, 0.2), 2)),
        "a voice that returns beside another": (talker, 0.3 * echo_of(late(talker, 0.2), 2) + other),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    [
        *("an echo with no delay", "no echo", "sidetone", "filtered sidetone", "sidetone without the room's noise"),
        *("a voice that returns", "a voice that returns beside another"),
    ],
)
def test_no_latency_is_gained_by(kind):
    stream = Stream()
    stream.process(*(signal.astype(np.float32) for signal in no_late_echo(kind)))
    assert (stream.latency, stream.stats()["far_end_late"]) == (COLD, False)


def test_a_far_end_that_falls_behind_during_a_call_is_caught():
    far, stream = with_pauses(speech(0, 14)), Stream()
    mic = noisy(echo_of(far, delay=1000))
    out = stream.process(mic, np.concatenate([far[: 3 * RATE], late(far, 0.2)[3 * RATE :]]))
    assert loss_db(mic[12 * RATE :], out[12 * RATE :]) > 30


def test_python_holds_as_c_does_whatever_the_chunks_and_their_states_mix():
    streams, (mic, far) = (Stream(), through_python()), late_call(0.05, 4)
    expected, latency = feed(streams[0], mic, far, 200), streams[0].latency
    assert latency > COLD
    assert agreement(expected, feed(streams[1], mic, far, 1)) > 40
    assert streams[1].stats() == pytest.approx(streams[0].stats(), abs=0.1)
    streams[1].reset()
    pieces = []
    for turn, chunks in enumerate(zip(np.split(mic, 10), np.split(far, 10), strict=True)):
        streams[turn % 2].load_state_dict(streams[1 - turn % 2].state_dict())
        pieces.append(streams[turn % 2].process(*chunks))
    assert agreement(expected, np.concatenate(pieces)) > 40 and streams[1].latency == latency
    with pytest.raises(ValueError, match="leave hold_ms out"):
        Stream(hold_ms=0).load_state_dict(streams[1].state_dict())


def test_at_other_rates_python_and_c_hold_at_the_same_sample():
    """Their results are not compared: a canceller that has lost its echo magnifies a resampler's rounding."""
    streams = [make(sample_rate=22050, far_rate=32000) for make in (Stream, through_python)]
    mic, far = (soxr.resample(x, RATE, rate) for x, rate in zip(late_call(0.05, 4), (22050, 32000), strict=True))
    cold, latencies, lines = streams[0].latency, [], []
    for chunks in zip(np.split(mic, 200), np.split(far, 200), strict=True):
        latencies.append([(stream.process(*chunks), stream.latency)[1] for stream in streams])
        if not lines and latencies[-1][0] > cold:
            lines = [stream.state_dict()["lines.held_mic"][0, cold - stream.latency :] for stream in streams]
    assert all(in_c == in_python for in_c, in_python in latencies) and np.array_equal(*lines)
    assert latencies[-1][0] - cold == pytest.approx(0.07 * 22050, abs=3)
