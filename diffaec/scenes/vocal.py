"""Made-up singing, whistling and laughing (scenes, time), of which speech corpora hold next to none."""

import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.scenes import effects
from diffaec.scenes.mixing import Dice, colour, normalise, stretch

HARMONICS = 24


def _melody(dice: Dice, centre: Tensor, notes_per_second: Tensor) -> Tensor:
    """The pitch in Hz: notes within an octave of `centre`, joined by glides, with vibrato and jitter."""
    ticks = 2 + dice.samples // effects.TICK
    note = (dice.uniform(0, 100, ticks) < notes_per_second).cumsum(-1) % 32
    octaves = dice.uniform(-0.5, 0.5, 32).gather(-1, note) + dice.uniform(0, 0.006) * dice.uniform(-1, 1, ticks)
    octaves = effects.soften(octaves, int(dice.rng.integers(3, 20)), dice.samples)
    vibrato = dice.chance(0.7) * dice.uniform(0, 0.07) * torch.sin(2 * torch.pi * dice.uniform(4, 7.5) * dice.time)
    return centre * 2 ** (octaves + vibrato + dice.uniform(0, 0.15) ** 2 * 10 * dice.wander(1.5))


def _harmonics(hertz: Tensor, slope: Tensor, decay: Tensor, count: int) -> Tensor:
    """Harmonic k has the amplitude decay^(k - 1) / k^slope, up to the top of the band."""
    phase = 2 * torch.pi * ((hertz / SAMPLE_RATE).cumsum(-1) % 1)
    highest, twice_cosine = (0.49 * SAMPLE_RATE / hertz).floor(), 2 * phase.cos()
    sound, below, sine = torch.zeros_like(phase), torch.zeros_like(phase), phase.sin()
    for k in range(1, count + 1):
        sound.addcmul_(sine * (decay ** (k - 1) * k**-slope), (highest - (k - 1)).clamp_(0, 1))
        below, sine = sine, twice_cosine * sine - below
    return normalise(sound)


def _through_a_mouth(dice: Dice, source: Tensor) -> Tensor:
    """Moving between two vowels."""
    first, second = (normalise(effects.shape(source, colour(dice, 513, 18))) for _ in range(2))
    return torch.lerp(first, second, (0.5 + dice.wander(1.5)).clamp(0, 1))


def singing(dice: Dice) -> Tensor:
    hertz = _melody(dice, 130 * 10 ** dice.uniform(0, 1), dice.uniform(0, 1.8) ** 2)
    decay = torch.where(dice.chance(0.5), 1, dice.uniform(0.3, 1))
    source = _harmonics(hertz, dice.uniform(0, 1.5), decay, HARMONICS) + dice.white() * dice.gain(-70, -28)
    return _through_a_mouth(dice, source) * (1 + dice.uniform(0, 0.6) * dice.wander(2))


def whistling(dice: Dice) -> Tensor:
    hertz = _melody(dice, 800 * 4 ** dice.uniform(0, 1), dice.uniform(0, 2) ** 2)
    sound = _harmonics(hertz, dice.uniform(0, 1), dice.gain(-50, -15), 3) + dice.white() * dice.gain(-70, -35)
    return sound * (1 + dice.uniform(0, 0.7) * dice.wander(3))


def laughing(dice: Dice) -> Tensor:
    """Short breathy syllables, four to six a second."""
    beat = (dice.uniform(3.5, 6.5) * dice.time + 0.3 * dice.wander(1)) % 1
    hertz = _melody(dice, 160 * 3.5 ** dice.uniform(0, 1), dice.uniform(2, 5)) * (1.15 - 0.4 * beat)
    voiced = torch.sin(torch.pi * (beat / dice.uniform(0.35, 0.8)).clamp_max(1)).square()
    tone = _harmonics(hertz, dice.uniform(0.5, 1.5), dice.uniform(0.85, 1), HARMONICS)
    source = tone * voiced + dice.white() * dice.gain(-35, -12) * (0.2 + voiced.roll(500, -1))
    return normalise(_through_a_mouth(dice, source) * stretch(dice.uniform(0.3, 1, 24), dice.samples))
