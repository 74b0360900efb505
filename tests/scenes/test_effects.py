"""Each row of the table of effects, by what it does."""

import re
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
import soundfile
import torch

from diffaec.scenes import Corpus, DeviceScenes, Dice, Folders, HardScenes, WildScenes
from diffaec.scenes.draft import Draft, Effect, Parts, Place
from diffaec.scenes.table import EFFECTS, PRESETS
from tests.helpers import RATE, agreement

LENGTH = 4 * RATE
TIME = torch.arange(LENGTH)[None] / RATE
WHITE, OTHER, THIRD = torch.randn(3, 1, LENGTH, generator=torch.Generator().manual_seed(0))
ONES, SILENCE, HALF = torch.ones(1, LENGTH), torch.zeros(1, LENGTH), torch.full((1, 1), 0.5)
BURST, LOUD_THEN_SOFT = WHITE * (TIME < 0.5), WHITE * torch.where(TIME < 2, 1, 0.003)
CALL = Parts(THIRD, WHITE * (TIME > 2), OTHER * (TIME < 2), 0.01 * THIRD.flip(-1))
START, END = np.s_[:, : RATE // 5], np.s_[:, -RATE // 5 :]
NOTHING = dict.fromkeys(EFFECTS, 0)


def tone(hertz):
    return (2 * torch.pi * hertz * TIME.double()).sin().float()


def db(signal):
    return 10 * signal.double().square().mean().add(1e-30).log10().item()


def band(signal, low, high):
    """The power between two frequencies, in dB."""
    return db(torch.fft.rfft(signal * torch.hann_window(LENGTH)).abs()[:, 4 * low : 4 * high])


def flatness(signal):
    """Of each 50 ms: 0.56 for white noise, and 0 for tones."""
    powers = torch.fft.rfft(signal.view(-1, 800) * torch.hann_window(800)).abs().square() + 1e-12
    return powers.log().mean(-1).exp() / powers.mean(-1)


def strongest_copy(source, signal):
    """The lag in samples and the gain in dB."""
    found = torch.fft.irfft(torch.fft.rfft(signal, 2 * LENGTH) * torch.fft.rfft(source, 2 * LENGTH).conj())[0]
    return found.abs().argmax().item(), db(found.abs().max() / source.square().sum())


def has_copy(source, signal, lags, gains):
    return all(low <= x <= high for x, (low, high) in zip(strongest_copy(source, signal), (lags, gains), strict=True))


def lateness(signal):
    """In samples, of a tone of 50 Hz in each 0.2 s but the first and last."""
    phasors = (signal * torch.exp(-2j * torch.pi * 50 * TIME.double())).view(20, -1).mean(-1)[1:-1]
    return -np.unwrap((1j * phasors).angle().numpy()) * RATE / (2 * np.pi * 50)


def adds(low, high):
    return WHITE, lambda y, _: low <= db(y - WHITE) <= high


def steps_once(signal, low, high):
    return signal, lambda y, _: len(y.unique()) == 2 and y[0, 0] == signal[0, 0] and low <= y[0, -1] <= high


WORDLESS = WHITE, lambda y, _: flatness(y).min() < 0.2
LATE = ONES, lambda y, _: not y[:, : 6 * RATE // 5].any() and y[END].eq(1).all()
REVERBERANT = BURST, lambda y, _: -35 < db(y[:, 8200:9000]) < 0 and abs(db(y) - db(BURST)) < 0.01
SATURATED = tone(400), lambda y, _: band(y, 1190, 1210) > band(y, 390, 410) - 40
HANDLED = SILENCE, lambda y, _: (level := y.view(-1, 160).norm(dim=-1)).max() > 5 * level.median()
SIDETONE = CALL, lambda y, _: has_copy(CALL.near, y.far, (16, 0.7 * RATE), (-22, 9)) and y.mic.equal(CALL.mic)

# An input, and what holds of the result and the draft. `OTHER` is the echo by another path.
CLAIMS = {
    "wordless_talkers": WORDLESS,
    "late_talkers": LATE,
    "distant_talkers": REVERBERANT,
    "sung_far_ends": WORDLESS,
    "late_far_ends": LATE,
    "musical_far_ends": (WHITE, lambda y, _: band(y, 700, 1400) > band(y, 2000, 8000) + 8),
    "noisy_far_ends": adds(-40, -10),
    "far_ends_of_noise": (WHITE, lambda y, _: strongest_copy(WHITE, y)[1] < -25 and abs(db(y)) < 0.1),
    "ringing_tones": (WHITE, lambda y, _: flatness(y)[:4].max() < 0.01 and y[END].equal(WHITE[END])),
    "reply_delays": (WHITE, lambda y, it: y.eq(0).sum() >= 0.6 * RATE and len(it.delay.unique()) > 1),
    "delay_jumps": steps_once(HALF, 0.2, 0.8),
    "delay_slips": (HALF, lambda y, _: 1 < len(y.unique()) <= 5 and (y - 0.5).abs().max() <= 0.002),
    "long_delays": (HALF, lambda y, _: 1 <= y <= 2),
    "virtual_bass": (tone(90), lambda y, _: db(y) < db(tone(90)) - 1 and band(y, 170, 900) > band(y, 80, 100) - 35),
    "compressing_loudspeakers": (LOUD_THEN_SOFT, lambda y, _: db(y[START]) < -1 and y[END].equal(LOUD_THEN_SOFT[END])),
    "saturating_loudspeakers": SATURATED,
    "saturating_plain_devices": SATURATED,
    "distortion_bursts": (tone(200) * (TIME < 2), lambda y, _: db(y[START].diff(4)) > -45 and db(y[END]) < -90),
    "early_echoes": (WHITE, lambda y, _: has_copy(WHITE, y, (80, 960), (-1, 1)) and strongest_copy(OTHER, y)[0] == 0),
    "thin_loudspeakers": (WHITE, lambda y, _: band(y, 6000, 8000) > band(y, 0, 1000) + 6 and abs(db(y)) < 0.1),
    "long_rooms": REVERBERANT,
    "second_loudspeakers": (WHITE, lambda y, _: has_copy(OTHER, y - WHITE, (320, 0.62 * RATE), (-14, 2))),
    "carried_devices": (
        WHITE,
        lambda y, _: (
            has_copy(WHITE, y - WHITE, (1, 300), (-40, 2)) and db(y - WHITE) > strongest_copy(WHITE, y - WHITE)[1] + 4
        ),
    ),
    "aliasing": (WHITE, lambda y, _: band(y - WHITE, 7850, 8000) > band(y - WHITE, 0, 5000) + 30),
    "moving_echoes": (SILENCE, lambda y, _: (y / OTHER).std() > 0.005 and (y / OTHER).diff().abs().max() < 1e-3),
    "path_changes": (WHITE, lambda y, _: y[START].equal(WHITE[START]) and (y / OTHER)[END].std() < 1e-5),
    "volume_changes": steps_once(ONES, 0.25, 2.6),
    "muted_loudspeakers": (ONES, lambda y, _: y.unique().tolist() == [0, 1] and y.diff().abs().sum() == 1),
    "loud_echoes": (HALF, lambda y, _: 6 <= db(y) <= 20),
    "faint_echoes": (HALF, lambda y, _: -36 <= db(y) <= -14),
    "clock_drift": (
        tone(50),
        lambda y, _: 1e-6 < abs((rate := np.diff(lateness(y)) / 3200).mean()) < 2e-4 > 50 * rate.std(),
    ),
    "rough_echoes": (tone(1000), lambda y, _: band(y, 1003, 1100) > band(y, 998, 1002) - 50),
    "wandering_delays": (tone(50), lambda y, _: 0.2 < np.ptp(lateness(y)) < 220 and np.diff(lateness(y)).std() > 0.03),
    "noisy_microphones": adds(-40, 11),
    "fluctuating_noise": (ONES, lambda y, _: y.std() > 0.01 and (y - 1).abs().max() <= 0.6),
    "quiet_rooms": (ONES, lambda y, _: -30 <= db(y) <= -5),
    "handling": HANDLED,
    "handling_far_only": HANDLED,
    "busy_rooms": adds(-30, -8),
    "noisy_rooms": adds(-38, -3),
    "noisy_rooms_without_echo": adds(-38, 5),
    "clean_talkers": (WHITE, lambda y, _: -80 <= db(y) <= -40),
    "own_processing": (CALL, lambda y, _: db(y.echo) - db(CALL.echo) < db(y.near) - db(CALL.near) - 1),
    "automatic_gain": (
        Parts(THIRD, *[LOUD_THEN_SOFT] * 3),
        lambda y, _: db(y.near[START]) < -1 and y.near[END].equal(LOUD_THEN_SOFT[END]) and y.near.equal(y.echo),
    ),
    "sidetone": SIDETONE,
    "sidetone_with_echo": SIDETONE,
    "narrow_bands": (CALL, lambda y, _: all(band(each, 7950, 8000) < band(each, 0, 3000) - 15 for each in y)),
    "hissing_references": adds(-65, -25),
    "clicking_references": HANDLED,
    "noisy_references": adds(-25, 0),
    "holes": (ONES, lambda y, _: 0.7 < y.mean() < 1 and not y.view(-1, 160).std(-1).any()),
    "gain_steps": steps_once(HALF, 0.125, 2),
    "wandering_gains": (ONES, lambda y, _: y.std() > 0.05 and y.diff().abs().max() < 1e-3),
    "noise_gates": (ONES, lambda y, _: y[START].eq(1).all() and db(y[END]) <= -10),
    "muted_microphones": (CALL, lambda y, _: y.mic.view(-1, 800).std(-1).min() <= 2e-3 and y.far.equal(CALL.far)),
    "clipping_microphones": (tone(50), lambda y, _: (y == y.max()).sum() > 1000 and y[0, 1] == tone(50)[0, 1]),
}


@pytest.fixture(scope="module")
def corpus(data, tmp_path_factory):
    """Its music is a tone of 1 kHz, and its other voices one of 3 kHz that comes and goes."""
    folders = {"music": tone(1000), "voices": tone(3000) * (TIME % 0.2 < 0.15)}
    for name, signal in folders.items():
        folders[name] = tmp_path_factory.mktemp(name)
        for number in range(3):
            soundfile.write(folders[name] / f"{number}.wav", 0.5 * signal[0], RATE)
    return Corpus(Folders(data / "speech", data / "rir", data / "noise", **folders), "train")


@pytest.mark.parametrize("name", [name for name, row in EFFECTS.items() if row.place])
def test_an_effect_does_what_its_name_says(name, corpus):
    """An effect draws its strength, so a weak draw may fall short. Its input must never pass."""
    (given, holds), sounds, passed = CLAIMS[name], WildScenes(corpus)._sounds, []
    for seed in range(8):
        draft = Draft(Dice([seed], 1, LENGTH), sounds, EFFECTS)
        draft.delay, draft.another_echo, draft.heard = HALF, lambda: OTHER, LOUD_THEN_SOFT
        assert not holds(given, draft)
        passed.append(bool(holds(EFFECTS[name].apply(draft, given), draft)))
    assert sum(passed) >= 6


REACHED = {
    "near": ["near voice", "near gate", "talker"],
    "far echo": ["far voice", "far gate", "far end"],
    "echo": ["delay", "loudspeaker", "echo path", "echo gain", "echo", "microphone"],
    "noise": ["steady noise", "noise"],
    "far": ["reference"],
    "near echo noise": ["gain"],
    "far near echo noise": ["call", "recording"],
}


@pytest.mark.parametrize("place", get_args(Place))
def test_an_effect_reaches_the_signals_of_its_place_and_no_others(place, corpus):
    def mixed(change):
        source = WildScenes(corpus, NOTHING | {"others_at_once": 1})
        source.add("new", Effect(1, place, lambda _, x: Parts(*map(change, x)) if isinstance(x, Parts) else change(x)))
        return source(Dice([1], 2, RATE))

    before, after = mixed(lambda x: x), mixed(lambda x: x * (1 + TIME[:, :RATE]))
    changed = [name for name in Parts._fields if agreement(getattr(before, name), getattr(after, name)) < 60]
    assert place in REACHED[" ".join(changed)]
    assert agreement(after.mic, after.near + after.echo + after.noise) > 110


def scenes_with(corpus, count=10, seconds=2, **shares):
    return WildScenes(corpus, NOTHING | shares)(Dice([0], count, seconds * RATE))


@pytest.mark.parametrize(
    ("shares", "heard"),
    [
        ({}, "far near echo"),
        ({"far_only": 1}, "far echo"),
        ({"near_only": 1}, "near"),
        ({"without_echo": 1}, "far near"),
        ({"without_echo": 1, "empty_rooms": 1}, "far"),
        ({"empty_rooms": 1}, "far near echo"),
    ],
)
def test_the_kind_of_call_decides_who_is_heard(shares, heard, corpus):
    scenes = scenes_with(corpus, 4, headsets_at_once=1, others_at_once=1, **shares)
    for name in ("far", "near", "echo"):
        assert getattr(scenes, name).abs().amax(-1).gt(1e-6).tolist() == [name in heard] * 4


@pytest.mark.parametrize(("name", "headsets"), [("headsets_at_once", 1), ("others_at_once", 0)])
def test_both_ends_start_at_once_in_the_calls_of_that_kind_alone(name, headsets, corpus):
    def at_once(without_echo):
        scenes = scenes_with(corpus, without_echo=without_echo, other_voices=1, **{name: 1})
        return sum(
            min(db(near[:1600]), db(far[:1600])) > -70 for near, far in zip(scenes.near, scenes.far, strict=True)
        )

    assert at_once(headsets) == 10 and at_once(1 - headsets) < 4


def test_an_interruption_is_brief_and_under_the_echo(corpus):
    usual, brief = (scenes_with(corpus, seconds=4, interruptions=share, others_at_once=1) for share in (0, 1))
    assert brief.near[:, : RATE // 2].abs().max() < 1e-6
    ratios = [np.median(list(map(db, each.near))) - np.median(list(map(db, each.echo))) for each in (usual, brief)]
    assert ratios[1] < ratios[0] - 10


def test_a_plain_device_is_quieter_and_its_echo_path_stays(corpus):
    def noise(seed, share):
        shares = NOTHING | {"near_only": 1, "empty_rooms": 1, "plain_devices": share}
        return db(WildScenes(corpus, shares)(Dice([seed], 1, 2000)).noise)

    # Both shares draw a number, so a seed gives the same noise. The microphone's gain varies by 16 dB.
    assert np.median([noise(seed, 1) - noise(seed, 1e-9) for seed in range(30)]) < -8
    plain = scenes_with(corpus, 3, plain_devices=1)
    assert scenes_with(corpus, 3, plain_devices=1, path_changes=1).echo.equal(plain.echo)


def test_a_played_back_talker_comes_before_the_far_end(corpus):
    scenes = scenes_with(corpus, 7, 3, played_back=1)
    spectra = torch.fft.rfft(scenes.far, 8 * RATE) * torch.fft.rfft(scenes.near, 8 * RATE).conj()
    assert 0.016 <= torch.fft.irfft(spectra.sgn()).abs().argmax(-1).median() / RATE <= 0.4


def test_other_voices_come_from_their_own_folder(corpus):
    for share in (0, 1):
        far = scenes_with(corpus, 4, 4, other_voices=share, others_at_once=1).far
        assert (band(far, 2400, 3900) > band(far, 100, 2000)) == bool(share)


def test_a_share_is_how_often_an_effect_happens_and_one_of_0_draws_nothing(corpus):
    plain, source = (DeviceScenes(corpus, NOTHING | {"others_at_once": 1}) for _ in range(2))
    source.add("never", Effect(0, "reference", lambda _, far: 0 * far))
    assert source(Dice([0], 2, 2000)).mic.equal(plain(Dice([0], 2, 2000)).mic)
    draft = Draft(Dice([0], 1, 1), source._sounds, HardScenes(corpus, {"holes": 0.7}).effects())
    for name, share in (("holes", 0.7), ("reply_delays", 0.2), ("handling", 0.1), ("sidetone", 0)):
        assert np.mean([draft.has(name) for _ in range(4000)]) == pytest.approx(share, abs=0.025)


def test_the_manual_names_each_effect_and_its_examples_run(corpus):
    page = (Path(__file__).parents[2] / "docs/scenes.md").read_text()
    listed = re.findall(r"`(\w+)`", "".join(re.findall(r"^\| the .*", page, re.M)))
    assert set(listed) == EFFECTS.keys() >= {name for preset in PRESETS.values() for name in preset}
    exec("".join(re.findall(r"```python\n(.*?)```", page, re.S)), names := {"torch": torch, "Effect": Effect})
    assert names["batch"].mic.shape == (4, RATE)
    source = WildScenes(corpus, NOTHING)
    source.add("mains_hum", names["EFFECTS"]["mains_hum"]._replace(share=1))
    assert torch.fft.rfft(source(Dice([0], 3, RATE)).noise).abs().mean(0).argmax() == 50
