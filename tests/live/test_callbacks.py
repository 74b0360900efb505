"""Streams, fed as audio callbacks feed them."""

import itertools
import threading

import numpy as np
import pytest
import soxr

from diffaec.live.formats import to_int16
from diffaec.runtime import Stream
from tests.helpers import RATE, agreement, demo_call, echo_of, loss_db

MIC, FAR = demo_call()


def chunks(signal, sizes):
    edges = itertools.takewhile(lambda edge: edge < len(signal), itertools.accumulate(itertools.cycle(sizes)))
    return np.split(signal, list(edges))


def feed(stream, mic, far, sizes=(160,)):
    return np.concatenate([*map(stream.process, chunks(mic, sizes), chunks(far, sizes)), stream.flush()])[
        stream.latency :
    ]


@pytest.mark.parametrize("form", [lambda x: x, bytes, bytearray, lambda x: memoryview(bytes(x)), lambda x: x[:, None]])
def test_int16_bytes_and_columns_are_answered_in_kind(form):
    mic, far = (to_int16(signal[7 * RATE : 8 * RATE]) for signal in (MIC, FAR))
    stream = Stream()
    pieces = [stream.process(form(a), form(b)) for a, b in zip(chunks(mic, (160,)), chunks(far, (160,)), strict=True)]
    pieces.append(stream.flush())
    if isinstance(form(mic), np.ndarray):
        assert (pieces[0].dtype, pieces[0].shape) == (np.int16, form(mic[:160]).shape)
        out = np.concatenate(pieces).ravel()
    else:
        out = np.frombuffer(b"".join(pieces), np.int16)
    assert np.array_equal(out[stream.latency :], to_int16(feed(Stream(), mic / 32768, far / 32768)))


@pytest.mark.parametrize(
    ("chunk", "words"), [(np.zeros((160, 2)), "channels"), (bytes(3), "odd"), (np.zeros(9, np.int32), "int16")]
)
def test_a_chunk_that_would_be_misread_is_refused(chunk, words):
    with pytest.raises((ValueError, TypeError), match=words):
        Stream().process(chunk, chunk)


def test_play_and_capture_from_two_threads_give_what_process_does():
    mic, far, stream = MIC[: 4 * RATE], FAR[: 4 * RATE], Stream()
    queued = threading.Semaphore(0)

    def loudspeaker():
        for chunk in chunks(far, (1000, 7, 333)):
            stream.play(chunk)
            queued.release(len(chunk))

    thread = threading.Thread(target=loudspeaker)
    thread.start()
    pieces = [stream.capture(chunk) for chunk in chunks(mic, (160,)) if all(queued.acquire(timeout=9) for _ in chunk)]
    thread.join()
    assert np.array_equal(np.concatenate(pieces), Stream().process(mic, far))


def test_the_queue_is_bounded_can_be_cleared_and_is_silence_when_empty():
    stream = Stream(queue_seconds=1)
    with pytest.warns(UserWarning, match="queue is full"):
        stream.play(FAR[: 3 * RATE])
    assert (stream.stats()["queued_ms"], stream.stats()["dropped_ms"]) == (1000, 2000)
    stream.clear()
    assert np.array_equal(stream.capture(MIC[:RATE]), Stream().process(MIC[:RATE], 0 * MIC[:RATE]))


def test_stats_show_a_late_reference_and_holding_the_microphone_cures_it():
    far = FAR[: 6 * RATE]
    mic, late = echo_of(far) + 1e-4 * np.random.default_rng(0).standard_normal(len(far)), np.pad(far, (480, 0))[:-480]
    wrong, held, unrelated = Stream(hold_ms=0), Stream(hold_ms=50), Stream()
    outputs = [
        np.concatenate(list(map(stream.process, chunks(mic, (160,)), chunks(played, (160,)))))
        for stream, played in ((wrong, late), (held, late), (unrelated, far[::-1]))
    ]
    assert (wrong.stats()["echo_found"], wrong.stats()["far_end_late"]) == (False, True)
    assert (unrelated.stats()["echo_found"], unrelated.stats()["echo_removed_db"]) == (False, None)
    assert held.latency == wrong.latency + 800
    assert held.stats()["echo_found"]
    assert held.stats()["delay_ms"] == pytest.approx(20, abs=0.2)
    assert min(held.stats()["echo_removed_db"], loss_db(mic[RATE:], outputs[1][RATE:])) > 30


@pytest.mark.slow
def test_a_state_at_another_rate_moves_between_all_engines(exported):
    mic, far = (soxr.resample(signal[8 * RATE : 9 * RATE], RATE, 22050) for signal in (MIC, FAR))
    settings = {"sample_rate": 22050, "hold_ms": 10}
    streams = Stream(**settings), Stream(exported, **settings), Stream(engine="torch", **settings)
    saved, pieces = Stream().state_dict(), []
    for stream, a, b in zip(itertools.cycle(streams), chunks(mic, (5001,)), chunks(far, (5001,))):
        stream.load_state_dict(saved)
        pieces.append(stream.process(a, b))
        saved = stream.state_dict()
    assert agreement(Stream(**settings).process(mic, far), np.concatenate(pieces)) > 50
    with pytest.raises(ValueError, match="22050 Hz"):
        Stream().load_state_dict(saved)


def test_comfort_noise_repeats_is_faint_and_can_be_switched_off():
    far = FAR[: 6 * RATE]
    noise = 3e-3 * np.random.default_rng(0).standard_normal(len(far), np.float32)
    first, again, without = (
        Stream("default-3", comfort_noise=on).process(echo_of(far) + noise, far)[3 * RATE :] for on in (1, 1, 0)
    )
    assert np.array_equal(first, again)
    assert loss_db(noise[3 * RATE :], first - without) == pytest.approx(26, abs=4)
