import math

import pytest
import torch

from diffaec import Output, metrics
from tests.helpers import RATE, agreement, demo_call, noisy_call, tiny


def test_erle_of_a_scaled_echo_is_the_scale():
    echo = torch.randn(2, 1000)
    assert metrics.erle(echo, echo * torch.tensor([[0.1], [2.0]])).tolist() == pytest.approx([20, -6.0206], abs=1e-3)
    assert metrics.erle(torch.zeros(5), torch.zeros(5)) == 0


def test_erle_over_time_follows_a_step_at_the_rate_of_its_memory():
    curve = metrics.erle_over_time(torch.ones(400), (torch.arange(400) < 300).float(), block=10, memory=0.5)
    assert curve[28:33].tolist() == pytest.approx([0, 0, 3.01, 6.02, 9.03], abs=0.01)


def test_distortion_ignores_scale_and_counts_what_is_orthogonal():
    phase = 2 * math.pi * torch.arange(1000) / 100
    assert metrics.near_end_distortion(phase.sin(), 3 * (phase.sin() + 0.1 * phase.cos())) == pytest.approx(
        20, abs=1e-3
    )


def test_postfilter_erle_adds_the_filters_share_and_the_masks():
    echo = torch.randn(320)
    for mask in (0.01, 1.0):  # with the second, the network has lowered its result in another way
        out = Output(0.001 * echo, 0.1 * echo, 0.9 * echo, torch.full((11, 33), mask))
        assert metrics.postfilter_erle(tiny("paper"), out, echo) == pytest.approx(60, abs=0.01)


def test_the_distortion_is_of_the_whole_gain_whatever_the_mask_says():
    aec, (near, far) = tiny("paper"), 0.1 * torch.randn(2, 6400)
    error, ones = near + 0.3 * far, torch.ones(201, 33)
    tilt = torch.linspace(1, 0.3, 33).expand(201, -1)

    def distortion(result, mask):
        gain = metrics.applied_gain(aec, Output(result, error, 0 * far, mask))
        return metrics.near_end_distortion(near, metrics.postfiltered(aec, near, gain)).item()

    expected = metrics.near_end_distortion(near, metrics.postfiltered(aec, near, tilt)).item()
    assert distortion(tilted := metrics.postfiltered(aec, error, tilt), tilt) == pytest.approx(expected, abs=1e-3)
    assert distortion(tilted, ones) == pytest.approx(expected, abs=0.2)
    assert distortion(far, ones) < -10


def test_postfiltering_the_error_gives_the_output():
    aec = tiny("paper")
    out = aec(*noisy_call(2, 1000))
    assert agreement(out.near[:, :-64], metrics.postfiltered(aec, out.error, out.mask)[:, :-64]) > 100


def test_pesq_is_at_its_top_for_clean_speech_and_nan_for_silence():
    speech = torch.tensor(demo_call()[1][: 3 * RATE])
    scores = metrics.pesq(
        speech.expand(3, -1), torch.stack([speech, speech + 0.05 * torch.randn(3 * RATE), 0 * speech])
    )
    assert scores[0] == pytest.approx(4.644, abs=0.01)
    assert scores[1] < 1.5
    assert scores[2].isnan()
    assert metrics.pesq(speech, speech, "narrow") == pytest.approx(4.549, abs=0.01)


def test_measures_refuse_what_they_cannot_score():
    with pytest.raises(ValueError, match="0.25 to 20 s"):
        metrics.pesq(torch.ones(30 * RATE), torch.ones(30 * RATE))
    with pytest.raises(ValueError, match="one shape"):
        metrics.erle(torch.ones(3), torch.ones(1))


def test_the_talkers_level_counts_a_loss_but_no_phase_shift_or_other_sound():
    near = torch.tensor(demo_call()[1][: 5 * RATE])
    assert metrics.talker_level(near, 0.5 * near) == pytest.approx(-6.02, abs=0.01)
    assert metrics.talker_level(near, -near.roll(8) + near.std() * torch.randn_like(near)) == pytest.approx(0, abs=0.2)
    assert metrics.talker_level(near, 0 * near) == -60
