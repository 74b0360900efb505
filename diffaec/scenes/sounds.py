"""The voices and noises of a device's scene, and the effects that add them. Each is (1, time)."""

import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Recordings
from diffaec.scenes import effects, vocal
from diffaec.scenes.draft import Draft
from diffaec.scenes.mixing import (
    Dice,
    colour,
    convolve,
    loop,
    normalise,
    opening_at,
    plain_excerpts,
    rms,
    stretch,
    turns,
    varied_excerpts,
)


def _any_of(draft: Draft, recordings: Recordings, spread_db: float, samples: int | None = None) -> Tensor:
    return varied_excerpts(draft, recordings, recordings.pick_by_length(draft.rng, 1), samples, spread_db)


def voice(draft: Draft, spread_db: float) -> Tensor:
    """Speech of unit power, coloured by up to so many dB."""
    speech, voices = draft.sounds.speech, draft.sounds.voices
    if voices and draft.has("other_voices"):
        return normalise(_any_of(draft, voices, spread_db))
    read = varied_excerpts(draft, speech, speech.pick(draft.rng, 1), spread_db=spread_db)
    return normalise(effects.brighten(read, draft.chance(0.5) * draft.uniform(0, 0.85)))


def wordless(draft: Draft, voice: Tensor) -> Tensor:
    """Singing, whistling or laughing in place of speech, throughout or by turns."""
    make = (vocal.singing, vocal.whistling, vocal.laughing)[draft.rng.choice(3, p=(0.55, 0.2, 0.25))]
    return make(draft) if draft.happens(0.5) else torch.lerp(voice, make(draft), turns(draft, (1, 5), (1, 4)))


def activity(draft: Draft, latest: float) -> Tensor:
    """When one end talks: in sentences, in bursts, or throughout; from a start up to `latest` seconds in."""
    if draft.at_once:
        return opening_at(draft, torch.zeros(1, 1))
    gate = opening_at(draft, draft.uniform(0, min(latest, draft.seconds / 3)) * draft.chance(0.85))
    spells = ((1, 6), (0.3, 3)) if draft.happens(0.7) else ((0.3, 2), (0.2, 1.5))
    return gate * turns(draft, *spells) if draft.happens(0.75) else gate


def late_start(dice: Dice, _: Tensor) -> Tensor:
    """Without late starts, a network learns that who has not spoken yet never will."""
    return opening_at(dice, dice.uniform(0.3, 0.8) * dice.seconds)


def hiss(dice: Dice) -> Tensor:
    """Stationary noise of any slope, some of it with the whine of fans and mains."""
    bins = 1025
    slope = (1 + torch.arange(bins) / 8) ** -dice.uniform(0, 1.3)
    whine = 1 + dice.chance(0.3) * 15 * dice.uniform(0, 1, bins) ** 150
    return dice.noise(slope * whine * colour(dice, bins, 10), 1 << 15)


def _recorded_noise(draft: Draft, noise: Recordings) -> Tensor:
    return normalise(loop(_any_of(draft, noise, 12, 1 << 16), draft.samples))


def any_noise(draft: Draft) -> Tensor:
    noise = draft.sounds.noise
    return _recorded_noise(draft, noise) if noise and draft.happens(0.5) else hiss(draft)


def _background(draft: Draft) -> Tensor:
    """A crowd, music or a machine, from across the room. The corpora's noise has little that is so like a voice."""
    kind, speech = draft.rng.random(), draft.sounds.speech
    if kind < 0.3:  # enough voices that none stands out
        voices = normalise(plain_excerpts(draft, speech, speech.pick(draft.rng, 3), 1 << 16))
        shifts = draft.rng.integers(1 << 16, size=draft.rng.integers(3, 8)).tolist()
        sound = loop(torch.cat([voices.roll(shift, -1) for shift in shifts]).sum(0, keepdim=True), draft.samples)
    elif kind < 0.65 and draft.sounds.music:
        sound = _any_of(draft, draft.sounds.music, 15)
    else:
        sound = effects.hum(draft)
    return normalise(convolve(sound, draft.room()))


def _din(draft: Draft) -> Tensor:
    """Noise of unit power that competes with the talker: mostly recorded, and some of it for a while only."""
    kind, recordings = draft.rng.random(), draft.sounds.noise
    if kind < 0.26:
        return _background(draft)
    if kind < 0.48 or not recordings:
        return hiss(draft)
    noise = _recorded_noise(draft, recordings)
    if draft.happens(0.3):
        noise = normalise(noise + _recorded_noise(draft, recordings) * draft.gain(-10, 0))
    if draft.happens(0.35):
        noise = normalise(convolve(noise, draft.room()))
    return noise * turns(draft, (0.3, 3), (0.5, 4)) if draft.happens(0.2) else noise


def play_music(draft: Draft, far: Tensor) -> Tensor:
    assert draft.sounds.music
    return normalise(_any_of(draft, draft.sounds.music, 8)) + far * draft.chance(0.3)


def add_far_noise(draft: Draft, far: Tensor) -> Tensor:
    return far + any_noise(draft) * draft.gain(-40, -10)


def play_noise(draft: Draft, _: Tensor) -> Tensor:
    return any_noise(draft)


def ring_first(dice: Dice, far: Tensor) -> Tensor:
    """A telephone's signal before the far end answers: one tone or two, steady or in a cadence."""
    hertz = torch.where(dice.chance(0.65), dice.uniform(350, 500), dice.uniform(200, 2000))
    second = torch.sin(2 * torch.pi * (hertz + dice.uniform(20, 140)) * dice.time) * dice.chance(0.6)
    on, off = dice.uniform(0.3, 2.2), dice.uniform(0.2, 4) * dice.chance(0.8)
    tone = (torch.sin(2 * torch.pi * hertz * dice.time) + second) * (dice.time % (on + off) < on) * dice.gain(-9, 3)
    return torch.where(dice.time < dice.uniform(0.05, 0.65) * dice.seconds, tone, far)


def add_microphone_noise(draft: Draft, noise: Tensor) -> Tensor:
    """Rumble as loud as the talker, hiss that may rise to the top of the band, or both."""
    hertz, kind = torch.linspace(0, SAMPLE_RATE / 2, 1025), draft.rng.integers(7)
    rumble = 1 / (1 + (hertz / (25 * 8 ** draft.uniform(0, 1))) ** draft.uniform(1.2, 3))
    bump = torch.exp(-((hertz - draft.uniform(500, 8000)) / draft.uniform(200, 3000)).square())
    treble = (1 + draft.chance(0.6) * draft.gain(0, 20) * bump) * colour(draft, 1025, 8)
    low = normalise(rumble) * draft.gain(-25, 10) * bool(kind < 5)
    magnitude = torch.hypot(low, normalise(treble) * draft.gain(-40, -3) * bool(kind >= 2))
    return noise + draft.noise(magnitude, 1 << 16) * rms(magnitude)


def add_handling(dice: Dice, signal: Tensor) -> Tensor:
    """Clicks, knocks and rustling, as when a device is touched or carried about."""
    sound = torch.zeros_like(signal)
    for shortest, longest in ((0.3, 4), (2, 30)):  # decay times, in ticks
        ticks = 1 + dice.samples // effects.TICK
        starts = dice.uniform(0, 1, ticks) < dice.uniform(0, 0.015)
        fade = torch.exp(-torch.arange(100) / (shortest * (longest / shortest) ** dice.uniform(0, 1)))
        level = convolve(starts * 10 ** dice.uniform(-1.2, 0, ticks), fade).clamp_min(0)
        level = level * dice.uniform(0, 1, ticks) ** dice.uniform(0, 1.5)
        sound = sound + stretch(level, dice.samples) * hiss(dice)
    return signal + sound * dice.gain(-22, 6)


def add_background(draft: Draft, noise: Tensor) -> Tensor:
    return noise + _background(draft) * draft.gain(-30, -8)


def add_din(draft: Draft, noise: Tensor) -> Tensor:
    return noise + _din(draft) * draft.gain(-33, 5 if draft.echoless else -3)


def add_hiss(dice: Dice, far: Tensor) -> Tensor:
    return far + hiss(dice) * dice.gain(-65, -25)


def add_loud_noise(draft: Draft, far: Tensor) -> Tensor:
    return far + any_noise(draft) * draft.gain(-25, 0)
