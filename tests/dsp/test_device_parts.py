"""The parts that later models have over `default-1`, one by one."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import diffaec
from diffaec import DeviceConfig
from diffaec.dsp import delay, holes, kalman, leakage, noise_floor, replies, slow_filter
from diffaec.dsp.framing import power
from diffaec.earlier import added_noise
from diffaec.models.model_file import grown
from tests.helpers import agreement, noisy_call, tiny

ZERO = torch.zeros(())


def test_the_slow_filter_is_a_running_average_and_is_used_only_where_it_is_better():
    fast = kalman.initial_filter(torch.zeros(()), 2, 33, 0)
    state, mean, before = slow_filter.initial_slow(tiny("device", partitions=2).config, ZERO), 0, fast.weights
    for _ in range(9):
        after = kalman.constrain(torch.randn(2, 33, dtype=torch.complex64))
        state, mean, before = slow_filter.average(state, before, after, 0.9), 0.9 * mean + 0.1 * after, after
    assert torch.allclose(before + state.lag, mean, atol=1e-5)
    fast = kalman.hear_far_end(fast._replace(weights=before), torch.randn(64))
    difference = kalman.estimate_echo(fast._replace(weights=mean)) - kalman.estimate_echo(fast)
    assert agreement(difference, slow_filter.improve(state, 0, fast, kalman.padded_spectrum(difference))[0]) > 80
    assert not slow_filter.improve(state, 0, fast, kalman.padded_spectrum(-difference))[0].any()


def test_the_floor_is_the_noise_under_bursts_and_after_digital_silence():
    state = noise_floor.initial_floor(DeviceConfig(), ZERO)
    for block in range(400):
        heard = power(torch.randn(257, dtype=torch.complex64)) * (block > 100) * (100 if block % 150 < 10 else 1)
        floor, state = noise_floor.track_floor(state, heard)
    assert floor.mean() == pytest.approx(1, abs=0.3)


def test_comfort_noise_is_white_and_of_power_one():
    seeds, frames = torch.zeros(257), []
    for _ in range(400):
        white, seeds = added_noise.white_spectrum(seeds)
        frames.append(white[1:-1])
    frames = torch.stack(frames)
    assert power(frames).mean() == pytest.approx(1, abs=0.02)
    for shift, axis in ((1, 0), (1, 1), (2, 1)):
        assert (frames * frames.roll(shift, axis).conj()).mean().abs() < 0.02


def test_leakage_learns_from_what_is_removed_and_not_from_the_talker():
    state, far = leakage.initial_leakage(tiny("device", block=4, bands=4).config, ZERO), torch.arange(1.0, 6)
    for block in range(400):
        expected, state = leakage.expect(state, far, far)
        talks = block > 300
        state = leakage.learn(state, 0.1 * far + 50 * talks, torch.full((5,), float(talks)))
    assert np.allclose(expected, 0.1 * far, rtol=0.05)


def test_the_echo_of_a_hole_is_expected_when_the_filter_would_deliver_it():
    heard = kalman.initial_filter(torch.zeros(()), 4, 33, 0)
    state, missed = holes.initial_holes(tiny("device", partitions=4).config, ZERO), []
    heard = heard._replace(weights=heard.weights + torch.tensor([0, 0, 1.0, 0])[:, None])
    for block in range(6):
        aligned = SimpleNamespace(for_filter=torch.ones(1, 64) * (torch.arange(64) >= 16 * (block == 2)))
        echo, state = holes.missed_echo(state, heard, aligned, torch.ones(2, 33))
        missed.append(echo[0].item())
    assert missed == [0, 0, 0, 0, 0.5, 0]


def test_a_model_that_grows_gives_what_it_gave():
    aec, call = diffaec.load("default-1"), noisy_call(4000)
    assert agreement(aec(*call).near, grown(aec, {"leakage": True, "channels": 20})(*call).near) > 80


def test_default_keeps_to_its_budget_of_weights_and_products():
    aec = diffaec.load()
    with FlopCounterMode(display=False) as counter:
        aec.step(*noisy_call(1, 256), aec.initial_state((1,)))
    (in_network,) = (counts for name, counts in counter.get_flop_counts().items() if name == "TokenNetwork")
    assert sum(parameter.numel() for parameter in aec.parameters()) <= 1e6
    assert 2e6 < sum(in_network.values()) / 2 <= 1.15 * 3e6  # `default-3` takes 3e6


@pytest.mark.parametrize(("talker", "expected"), [(0, 0), (100, 0.1), (1e6, 0.2)])
def test_kept_noise_follows_the_talker_and_has_no_trace_of_a_loud_echo(talker, expected):
    error = torch.polar(torch.logspace(0, 3, 257), torch.rand(257) * 6)
    kept, _ = added_noise.keep_noise(torch.tensor([talker / 0.995]), 0 * error, error, torch.ones(257), 0.2)
    torch.testing.assert_close(kept.abs(), torch.full((257,), float(expected)), atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("peaks", "score", "kept", "muted"),
    [
        ((3, 12, 12, 12, 12), 20, 0, [0, 0, 42, 42, 0]),
        ((3, 4, 3, 4, 3), 20, 0, [0] * 5),  # a delay between two blocks
        ((3, 12, 7, 20, 3), 4, 0, [0] * 5),  # a headset, whose delay is chance
        ((3, 12, 7, 20, 3), 20, 0.1, [0] * 5),  # the talker never stops
    ],
)
def test_a_replys_start_is_muted_only_after_a_sure_change_of_delay(peaks, score, kept, muted):
    zero = torch.zeros(())
    state, tracker, found = replies.initial_replies(zero), delay.initial_delay(zero, 30, 32), []
    for peak in peaks:
        tracker, gains = tracker._replace(peak=torch.tensor([float(peak)]), scores=torch.full((2,), float(score))), []
        for playing in [1.0] * 60 + [0.0] * 30:
            heard = tracker._replace(far_blocks=tracker.far_blocks + playing)
            gain, state = replies.watch(state, heard, zero[None], zero[None] + kept)
            gains.append(gain.item())
        found.append(gains.count(0))
    assert found == pytest.approx(muted, abs=1)
