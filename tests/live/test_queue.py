"""`play` and `capture` on devices that stall, start late and drift, and what `stats` says meanwhile."""

import itertools

import numpy as np
import pytest
import soxr

from diffaec.runtime import Stream
from tests.helpers import RATE, agreement, echo_of, loss_db, speech, through_python

CHUNK = 320


def call(seconds, delay=640, seed=0):
    far = speech(seed, seconds)
    return echo_of(far, seed, delay) + 1e-4 * np.random.default_rng(seed).standard_normal(len(far), np.float32), far


def converse(stream, mic, far, lost=(0, 0), at_once=False):
    """`capture` misses the seconds `lost`. Returns the result, in step with the microphone."""
    out, ratio = np.zeros(len(mic), np.float32), stream.far_rate / RATE
    if at_once:
        stream.play(far)
    for at in range(0, len(mic), CHUNK):
        if not at_once:
            stream.play(far[int(at * ratio) : int((at + CHUNK) * ratio)])
        if not lost[0] * RATE <= at < lost[1] * RATE:
            out[at : at + CHUNK] = stream.capture(mic[at : at + CHUNK])
    return np.pad(out[stream.latency :], (0, stream.latency))


@pytest.mark.parametrize("at_once", [False, True])
@pytest.mark.parametrize("lost", [(3, 3.06), (3, 3.1), (2, 9), (0, 0.5), (0, 6)])
def test_a_stream_is_back_in_step_within_3_s_of_a_gap(lost, at_once):
    end = int(lost[1] + 1) + 5
    mic, far = call(end + 4, seed=int(10 * lost[1]))
    after, stream = slice(int((lost[1] + 3) * RATE), (end - 1) * RATE), Stream()
    out = converse(stream, mic[: end * RATE], far, lost, at_once)
    assert loss_db(mic[after], out[after]) > 30
    stats = stream.stats()
    assert stats["echo_found"] and stats["delay_ms"] == pytest.approx(45, abs=8) and stream.latency == 511
    assert stats["skipped_ms"] == pytest.approx(1000 * (lost[1] - lost[0]), abs=12)


def test_a_backlog_is_found_in_a_stereo_far_end_at_another_rate():
    (mic, far), stream = call(9), Stream(far_rate=44100, far_channels=2)
    out = converse(stream, mic, soxr.resample(np.stack([far, 0.5 * far], -1), RATE, 44100), (3, 3.5))
    assert loss_db(mic[7 * RATE :], out[7 * RATE :]) > 30 and stream.stats()["skipped_ms"] == pytest.approx(500, abs=5)


@pytest.mark.parametrize("heard", ["echo", "late echo", "talker"])
def test_a_long_reply_is_no_backlog_even_if_it_repeats_itself(heard):
    far = np.tile(speech(1, 3), 10)
    mic = speech(2, 12) if heard == "talker" else echo_of(far, 0, 200 if heard == "echo" else 20000)[: 12 * RATE]
    stream = Stream()
    converse(stream, mic, far, at_once=True)
    assert (stream.stats()["skipped_ms"], stream.stats()["queued_ms"]) == (0, 18000)


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [150, -150])
def test_callbacks_whose_clocks_drift_apart_stay_in_step_for_an_hour(ppm):
    """The loudspeaker's clock is so much faster. Neither callback ever drops a sample."""
    far, stream, failed = speech(0, 60), Stream(), []
    echo = echo_of(np.tile(far, 2), 0, 960)[len(far) :]  # as in an endless loop
    room = soxr.ResampleStream(RATE * (1 + 1e-6 * ppm), RATE, 1)
    played, sound, heard, given = itertools.cycle(far.reshape(-1, CHUNK)), np.zeros(0, np.float32), 0, 0
    for _ in range(60):
        while len(sound) < len(far):
            sound = np.append(sound, room.resample_chunk(echo))
        mic, sound, out = sound[: len(far)], sound[len(far) :], []
        for chunk in mic.reshape(-1, CHUNK):
            heard += CHUNK
            while given < heard * (1 + 1e-6 * ppm):
                stream.play(next(played))
                given += CHUNK
            out.append(stream.capture(chunk))
        seconds = zip(mic.reshape(60, -1), np.concatenate(out).reshape(60, -1), strict=True)
        failed += [loss_db(*second) < 20 for second in seconds]
    assert np.convolve(failed, np.ones(4)).max() < 4 and np.mean(failed) < 0.02 and stream.latency == 511
    assert (
        stream.stats()["echo_found"] and stream.stats()["queued_ms"] < 100
    )  # of the 540 ms that the clocks have moved apart


@pytest.mark.parametrize("make", [Stream, through_python])
def test_a_stream_that_has_lost_its_echo_says_so_until_it_is_back(make):
    (mic, far), talker, stream, seen = call(5), speech(7, 5), make(), []
    for signals in ((mic, far), (talker, 0 * far), (talker, far), (mic, far)):
        stream.process(*signals)
        seen.append(stream.stats())
    assert [(stats["echo_found"], stats["echo_lost"]) for stats in seen] == [(1, 0), (1, 0), (0, 1), (1, 0)]
    assert (seen[2]["delay_ms"], seen[2]["echo_removed_db"]) == (None, None) and seen[3]["echo_removed_db"] > 30


@pytest.mark.parametrize("rate", [RATE, 22050])
@pytest.mark.parametrize("at_once", [False, True])
def test_the_queue_in_python_does_what_the_one_in_c_does(at_once, rate):
    (mic, far), streams = call(7), [make(far_rate=rate, queue_seconds=7.5) for make in (Stream, through_python)]
    results = [converse(stream, mic, soxr.resample(far, RATE, rate), (2, 2.4), at_once) for stream in streams]
    assert rate != RATE or np.array_equal(
        *results
    )  # a canceller that has lost its echo magnifies a resampler's rounding
    stats = [stream.stats() | ({} if rate == RATE else {"echo_removed_db": 0}) for stream in streams]
    assert stats[0] == pytest.approx(stats[1], abs=0.1) and stats[0]["skipped_ms"] > 380


@pytest.mark.parametrize("make", [Stream, through_python])
def test_the_ring_wraps_and_a_batch_shares_it(make):
    (mic, far), stream = call(5), make(queue_seconds=0.1)
    chunks = [
        stream.play(b) or stream.capture(np.stack([a, -a]))
        for a, b in zip(*(x.reshape(-1, 500) for x in (mic, far)), strict=True)
    ]
    assert agreement(make().process(np.stack([mic, -mic]), np.stack([far, far])), np.concatenate(chunks, -1)) > 100
