"""Each kind of hard call, at several values and seeds. `python -m benchmarks faults` has them with real voices."""

import pytest
import torch

from benchmarks.shared import hard_cases, peers
from benchmarks.shared.hard_cases import KINDS, LEAST_REMOVED_DB, LEAST_TALKER_DB, Stage, judge
from diffaec.runtime import Stream
from diffaec.scenes import Corpus, Folders
from tests.helpers import RATE, demo_call, echo_of, speech

CASES = [(kind, value) for kind, (_, values) in KINDS.items() for value in values]
CALLS = 8  # of each case. Any model fails a call now and then, so a case is judged by how many pass
# The tests' music is chords of held, sung notes, about half of which leak; see "Where it is weak" in docs/default.md.
LEAST = {hard_cases.word_under_music: CALLS // 4}


@pytest.fixture(scope="module")
def passed(data):
    corpus, found = Corpus(Folders.under(data), "valid"), {}
    # The tests' corpus repeats every few seconds, which no delay tracker could tell from a second echo.
    far, near = (
        torch.stack([torch.tensor(speech(seed + row, hard_cases.SECONDS)) for row in range(CALLS)]) for seed in (0, 10)
    )
    for kind, value in CASES:
        stage = Stage(corpus, CALLS, 0)
        stage.far, stage.near = far / far.std(), near / near.std()
        calls = kind(stage, value)
        removed, level = judge(calls, torch.tensor(peers.ours(Stream(), calls.mic.numpy(), calls.far.numpy())))
        found[kind, value] = int((~(removed < LEAST_REMOVED_DB) & (level > LEAST_TALKER_DB)).sum())
    return found


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "value"), CASES, ids=lambda each: getattr(each, "__name__", each))
def test_in_enough_calls_of_each_case_the_echo_goes_and_the_talker_stays(kind, value, passed):
    assert passed[kind, value] >= LEAST.get(kind, CALLS // 2 + 1)


@pytest.mark.slow
def test_nine_in_ten_of_all_hard_calls_pass(passed):
    assert sum(passed.values()) >= 0.9 * CALLS * len(CASES)


def test_a_new_delay_is_found_within_each_reply():
    stream, reply = Stream(), demo_call()[1][: 3 * RATE].copy()
    reply[2 * RATE :] = 0
    for milliseconds in (40, 310, 120, 500, 20):
        stream.process(echo_of(reply, delay=16 * milliseconds), reply)
        assert stream.stats()["delay_ms"] == pytest.approx(milliseconds, abs=1)
