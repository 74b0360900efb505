"""The loudspeaker's curve and the repair of a clipped microphone."""

import pytest
import torch

from diffaec import metrics
from diffaec.dsp import clipping, kalman, loudspeaker
from diffaec.models.model_file import reconfigured
from tests.helpers import RATE, agreement, demo_call, echo_of, run_natively


def test_equal_weights_of_minus_one_clip_at_the_first_knee():
    far = torch.linspace(-2, 2, 64)
    state = loudspeaker.initial_loudspeaker(torch.zeros(()), 3, 33)
    assert torch.equal(loudspeaker.play(state, far)[0], far)
    limit = 2 * loudspeaker.KNEES[0]
    sound, _ = loudspeaker.play(state._replace(weights=torch.tensor([-1.0, -1, -1, 0])), far)
    assert torch.allclose(sound, far.clamp(-limit, limit), atol=1e-6)


@pytest.fixture(scope="module")
def gains(default):
    """In dB, what the curve and the repair add to the filter's ERLE, for each kind of echo."""
    far = torch.tensor(demo_call()[1][: 440 * 256])
    limit = 0.25 * far.abs().max()
    sounds = {"linear": far, "soft": limit * torch.tanh(far / limit), "lopsided": far + 0.1 * far.square() / limit}
    mics = {name: torch.tensor(echo_of(sound.numpy())) for name, sound in sounds.items()}
    limit = 0.25 * mics["linear"].abs().max()
    mics["clipped"] = mics["linear"].clamp(-limit, limit)
    mic = torch.stack(list(mics.values()))
    models = (reconfigured(default, {"loudspeaker": on, "declip": on}) for on in (False, True))
    errors = [run_natively(aec, mic, far.expand_as(mic))[1][:, 4 * RATE :] for aec in models]
    return dict(zip(mics, metrics.erle(*errors).tolist(), strict=True))


@pytest.mark.parametrize("kind", ["soft", "lopsided", "clipped"])
def test_the_filter_removes_more_of_a_distorted_echo(gains, kind):
    assert gains[kind] > 4


def test_a_linear_echo_loses_little_by_it(gains):
    assert abs(gains["linear"]) < 1


def test_both_limits_of_16_bits_are_clipping_and_a_lone_peak_is_not():
    block = torch.tensor([[32767, 32767, 100, -32768, 32000], [32767, 32000, 100, -32768, 0]]) / 32768
    assert clipping.find_clipped(block).tolist() == [[1, 1, 0, 1, 0], [0] * 5]


def test_the_talker_is_filled_in_under_a_clipped_echo():
    time = torch.arange(256.0)
    near, echo = 0.3 * torch.sin(0.05 * time), torch.sin(0.6 * time)
    mic = (near + echo).clamp(-0.8, 0.8)
    assert agreement(near, mic - echo) < 5
    assert agreement(near, mic - clipping.as_recorded(echo, mic, mic, clipping.nearness(256))) > 20


@pytest.mark.parametrize("mic", [torch.zeros(256), torch.linspace(-1, 0.9, 256)], ids=["silent", "unclipped"])
def test_other_blocks_keep_their_estimate(mic):
    echo = torch.randn(256)
    assert torch.equal(clipping.as_recorded(echo, mic, mic, clipping.nearness(256)), echo)


def test_the_gradient_through_the_curve_stays_bounded_while_nothing_plays():
    torch.manual_seed(1)
    zero, spread = torch.zeros(32), torch.randn(32, 4, 4)
    heard, first = kalman.initial_filter(zero, 3, 9, 0), (1e-3 * torch.randn(32, 4)).requires_grad_()
    state = loudspeaker.initial_loudspeaker(zero, 3, 9)._replace(precision=1e5 * spread @ spread.mT, unsolved=first)
    state = state._replace(weights=1e-3 * torch.randn(32, 4))
    for _ in range(200):
        state = loudspeaker.learn(state, heard, heard.far[:, 0], torch.ones(32, 9))
    assert torch.autograd.grad(state.weights.sum(), first)[0].abs().max() < 1
