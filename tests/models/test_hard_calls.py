"""Each kind of hard call, at several values and seeds. `python -m benchmarks faults` has them with real voices."""

import pytest
import torch

from benchmarks.shared import hard_cases, peers
from benchmarks.shared.hard_cases import KINDS, LEAST_REMOVED_DB, LEAST_TALKER_DB, Stage, judge
from diffaec.runtime import Stream
from diffaec.scenes import Corpus, Folders
from tests.helpers import RATE, demo_call, echo_of, speech

# One of the three calls of each of these may fail; see "Where it is weak" in docs/default.md.
MISSED = {
    (hard_cases.holes_in_the_reference, 0.15),
    (hard_cases.new_delay_each_reply, 0.4),
}
CASES = [(kind, value) for kind, (_, values) in KINDS.items() for value in values]


@pytest.mark.parametrize(("kind", "value"), CASES, ids=lambda each: getattr(each, "__name__", each))
def test_the_echo_goes_and_the_talker_stays(kind, value, data):
    stage = Stage(Corpus(Folders.under(data), "valid"), 3, 0)
    # The tests' corpus repeats every few seconds, which no delay tracker could tell from a second echo.
    stage.far, stage.near = (
        torch.stack([torch.tensor(speech(seed + row, hard_cases.SECONDS)) for row in range(3)]) for seed in (0, 10)
    )
    stage.far, stage.near = stage.far / stage.far.std(), stage.near / stage.near.std()
    calls = kind(stage, value)
    removed, level = judge(calls, torch.tensor(peers.ours(Stream(), calls.mic.numpy(), calls.far.numpy())))
    failed = (removed < LEAST_REMOVED_DB) | ~(level > LEAST_TALKER_DB)
    if (kind, value) in MISSED and failed.sum() == 1:
        pytest.xfail(f"echo removed {removed}, talker's level {level}")
    assert not failed.any(), (removed, level)


def test_a_new_delay_is_found_within_each_reply():
    stream, reply = Stream(), demo_call()[1][: 3 * RATE].copy()
    reply[2 * RATE :] = 0
    for milliseconds in (40, 310, 120, 500, 20):
        stream.process(echo_of(reply, delay=16 * milliseconds), reply)
        assert stream.stats()["delay_ms"] == pytest.approx(milliseconds, abs=1)
