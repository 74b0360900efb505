"""The echo-only result, the speech, the setting between them, and the speech probability."""

import math

import numpy as np
import pytest
import torch

import diffaec
from benchmarks.noise import look_inside
from diffaec import losses
from diffaec.fast.unroll import step_by_step
from diffaec.models.model_file import grown
from diffaec.scenes import effects
from diffaec.scenes.mixing import Dice
from tests.helpers import RATE, TOKENS, agreement, demo_call, echo_of, loss_db, noisy_call, speech, tiny

SECONDS, SETTLED = 8, slice(4 * RATE, 7 * RATE)


def small(**changes):
    return tiny("device", **TOKENS | {"two_results": True, "comfort_noise": 0.0, "kept_noise": 0.0} | changes)


def voice(seed):
    return 0.04 * (said := speech(seed, SECONDS)) / said.std()


def room_sounds():
    """Hiss, a motor, and plucked notes."""
    dice = Dice([0], 1, SECONDS * RATE)
    pitch = 220 * 2 ** ((dice.time // 0.25 * 5 % 12) / 12)
    notes = (
        sum(torch.sin(2 * torch.pi * k * pitch * dice.time) / k for k in range(1, 6)) * (-12 * (dice.time % 0.25)).exp()
    )
    sounds = torch.cat([dice.white(), effects.hum(dice), notes[None]])
    return 0.04 * sounds / sounds.std(-1, keepdim=True)


@torch.no_grad()
def test_the_setting_lowers_all_that_is_not_speech_by_so_many_db():
    aec, call, results = small().double(), noisy_call(2, 640, dtype=torch.float64), {}
    for db in (0, 12, math.inf):
        aec.noise_reduction_db = db
        results[db] = aec(*call, details=True)
    room, lowered = (results[db].near - results[math.inf].near for db in (0, 12))
    assert agreement(room * 10 ** (-12 / 20), lowered) > 100
    for out in results.values():
        assert agreement(results[0].near, out.echo_only) > 100
        assert out.error.equal(results[0].error) and out.speech_probability.equal(results[0].speech_probability)


def test_the_echo_only_mask_steers_the_filter_and_the_speech_mask_does_not():
    aec = small()
    aec(*noisy_call(640)).error.square().sum().backward()
    speech_mask, echo_only_mask = aec.postfilter.out.bias.grad[[0, 12]]
    assert echo_only_mask != 0 and speech_mask == 0


@pytest.mark.parametrize("recompute_blocks", [0, 7])
def test_the_details_and_their_gradients_are_those_of_the_plain_loop(recompute_blocks):
    aec, call = small().double(), noisy_call(2, 640, dtype=torch.float64)
    aec.recompute_blocks = recompute_blocks
    expected, _ = step_by_step(aec, *call, aec.initial_state((2,)), None)
    found, _ = aec.run(*call, aec.initial_state((2,)), details=True)
    aec.noise_reduction_db = 3  # backward must not see this
    assert min(map(agreement, expected, found)) > 100
    gradients = (torch.autograd.grad(sum(map(torch.sum, out)), aec.parameters()) for out in (expected, found))
    assert min(map(agreement, *gradients)) > 80


@pytest.mark.parametrize(("shape", "rate", "blocks"), [((3, 100), 16000, 5), ((0, 100), 16000, 5), ((300,), 48000, 5)])
def test_the_details_are_aligned_with_the_microphone(shape, rate, blocks):
    out = small()(*noisy_call(*shape), rate, details=True)
    assert out.echo_only.shape == shape and out.speech_probability.shape == (*shape[:-1], blocks)


@pytest.mark.parametrize("db", [-1, math.nan, None, "12", True])
def test_a_setting_that_is_no_number_of_db_is_refused(db):
    with pytest.raises(ValueError, match="0 or more"):
        small().noise_reduction_db = db


def test_a_model_with_one_result_refuses_the_setting_the_details_and_their_losses():
    own = diffaec.DeviceCanceller(small().config, postfilter=tiny("paper").postfilter)
    for aec in (tiny("paper"), tiny("device"), own):
        assert aec.noise_reduction_db is None
        with pytest.raises(ValueError, match="only one result"):
            aec.noise_reduction_db = 0
        with pytest.raises(ValueError, match="only one result"):
            aec(*noisy_call(64), details=True)
        out = aec(*noisy_call(64))
        with pytest.raises(ValueError, match="two results"):
            losses.speech_probability(losses.Chunk(aec.stft, out, *[out.near] * 3, torch.ones(1)))


@torch.no_grad()
def test_a_model_that_gains_channels_and_a_second_result_begins_with_the_same_speech():
    before, call = small(two_results=False).double(), noisy_call(32, dtype=torch.float64)
    after = grown(before, {"two_results": True, "channels": 9}).double()
    after.noise_reduction_db = math.inf
    assert agreement(before(*call).near, after(*call).near) > 100


def test_with_nothing_playing_the_echo_only_result_is_the_microphone_and_noise_is_no_talker():
    room = room_sounds()
    _, echo_only, probability = look_inside("default", room, 0 * room)
    assert min(map(agreement, room[:, : echo_only.shape[-1]], echo_only)) > 25
    assert (probability[:2] > 0.5).float().mean() < 0.05  # a plain melody can pass for singing


def test_the_echo_only_result_keeps_the_room_under_an_echo_and_removes_the_echo_from_a_quiet_one():
    room, far = torch.cat([room_sounds(), 4e-5 * torch.randn(1, SECONDS * RATE)]), voice(1)
    mic = room + torch.tensor(echo_of(far, 1, 640))
    error, echo_only, probability = look_inside("default", mic, torch.tensor(far).expand_as(mic))
    for wanted, linear, found in zip(room[:-1, SETTLED], error[:, SETTLED], echo_only[:, SETTLED], strict=False):
        assert agreement(wanted, found) > min(12, agreement(wanted, linear) - 1)
    assert loss_db(mic[-1, SETTLED].numpy(), echo_only[-1, SETTLED].numpy()) > 25
    assert (probability[-1] > 0.5).float().mean() < 0.02


def test_the_speech_probability_follows_the_talker():
    probability = look_inside("default", *(torch.tensor(signal)[None] for signal in demo_call())).speech_probability[0]
    assert (probability[: 7 * RATE // 256] > 0.5).float().mean() < 0.02
    assert (probability[7 * RATE // 256 :] > 0.5).float().mean() > 0.5


@pytest.mark.parametrize("seed", [1, 2])
def test_a_distant_talker_in_noise_as_loud_is_kept_and_the_noise_goes(seed):
    dice, said = Dice([seed], 1, SECONDS * RATE), voice(seed) * (np.arange(SECONDS * RATE) > SETTLED.start)
    near = effects.reverberate(dice, torch.tensor(said)[None], torch.tensor(0.6), torch.tensor(2.5))[0]
    noise = near[SETTLED].std() * dice.noise(torch.linspace(60, 8000, 257).rsqrt()[None], 1 << 17)[0]
    stream = diffaec.runtime.Stream()
    out = np.append(stream.process((near + noise).numpy(), 0 * said), stream.flush())[stream.latency :]
    assert diffaec.metrics.talker_level(near[SETTLED], torch.tensor(out[SETTLED])) > -3
    assert loss_db(noise[RATE : 3 * RATE].numpy(), out[RATE : 3 * RATE]) > 20
