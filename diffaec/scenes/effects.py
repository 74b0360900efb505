"""What real loudspeakers, clocks and microphones do to a signal (scenes, time)."""

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.scenes.mixing import Dice, colour, convolve, delay, fast_length, normalise, resample, rms, stretch

TICK = 160  # samples per point of an envelope


def envelope(signal: Tensor, hold: int) -> Tensor:
    """The RMS of each 10 ms (scenes, ticks), held at its peak for `hold` of them."""
    ticks = F.pad(signal, (0, -signal.shape[-1] % TICK)).unflatten(-1, (-1, TICK))
    level = torch.linalg.vector_norm(ticks, dim=-1) / TICK**0.5
    return F.pad(level, (hold - 1, 0)).unfold(-1, hold, 1).amax(-1)


def soften(gain: Tensor, ticks: int, samples: int) -> Tensor:
    """A gain for each 10 ms, averaged over the last `ticks`, at the sample rate."""
    return stretch(F.avg_pool1d(F.pad(gain[:, None], (ticks - 1, 0), "replicate"), ticks, 1)[:, 0], samples)


def band_limits(dice: Dice, bins: int, low: Tensor, high: Tensor) -> Tensor:
    """The magnitude (scenes, bins) of a gentle high-pass and a steep low-pass, with corners in Hz."""
    hertz = torch.linspace(1, SAMPLE_RATE / 2, bins, device=dice.device)
    return torch.rsqrt(1 + (low / hertz) ** 4) * (torch.sigmoid((high - hertz) / 60) + 1e-3)


def shape(signal: Tensor, magnitude: Tensor) -> Tensor:
    """Filter, with no phase change, by a magnitude response (scenes, any number of bins)."""
    half = magnitude.shape[-1] - 1
    taps = torch.fft.irfft(magnitude).roll(half, -1) * torch.hann_window(2 * half, device=signal.device)
    return convolve(F.pad(signal, (0, half)), taps)[:, half:]


def with_transducer(dice: Dice, response: Tensor, low: Tensor, high: Tensor, resonant: float = 0) -> Tensor:
    """A room's `response` behind a coloured, band-limited transducer of minimum phase, `resonant` by that chance."""
    size = 1024
    magnitude = band_limits(dice, size // 2 + 1, low, high) * colour(dice, size // 2 + 1, 10)
    offset = (torch.linspace(0, 1, size // 2 + 1, device=dice.device) - dice.uniform(0, 1)) / dice.uniform(0.02, 0.15)
    magnitude = magnitude * (1 + dice.chance(resonant) * dice.gain(0, 28) * torch.exp(-offset.square()))
    cepstrum = torch.fft.irfft(magnitude.clamp_min(1e-3).log())
    folded = torch.cat([cepstrum[:, :1], 2 * cepstrum[:, 1 : size // 2]], -1)
    transducer = torch.fft.irfft(torch.fft.rfft(folded, size).exp())
    length = fast_length(response.shape[-1] + size)
    combined = torch.fft.irfft(torch.fft.rfft(response, length) * torch.fft.rfft(transducer, length))
    return combined[:, : response.shape[-1]]


def bring_closer(response: Tensor, tail_gain: Tensor) -> Tensor:
    """Scale all but the first 5 ms of a room response, as a source nearer the microphone would."""
    late = ((torch.arange(response.shape[-1], device=response.device) - 64) / 32).clamp(0, 1)
    return response * (1 + (tail_gain - 1) * late)


def saturate(dice: Dice, signal: Tensor) -> Tensor:
    """A loudspeaker driven too hard: soft or hard clipping, and more on one side than the other."""
    limit = signal.abs().amax(-1, keepdim=True) * dice.gain(-16, 3) + 1e-9
    driven = signal / limit
    clipped = torch.where(dice.chance(0.35), driven.clamp(-1, 1), 2 * torch.sigmoid(2 * driven) - 1)
    return limit * (clipped + dice.uniform(-0.3, 0.3) * dice.uniform(0, 1) * clipped.square())


def burst(dice: Dice, signal: Tensor) -> Tensor:
    """A loudspeaker whose cone or case strikes at the loudest syllables, with a short broadband noise each time."""
    low = shape(signal, band_limits(dice, 257, dice.uniform(20, 100), 400 * 16 ** dice.uniform(0, 1)))
    excess = (low.abs() - low.abs().amax(-1, keepdim=True) * dice.uniform(0, 0.75)).relu()
    decay = torch.exp(-torch.arange(512, device=dice.device) / (4 * 30 ** dice.uniform(0, 1)))
    noise = shape(convolve(excess, decay) * dice.white(), colour(dice, 129, 15))
    peaks = [envelope(part, 1).amax(-1, keepdim=True) + 1e-9 for part in (signal, noise)]
    return signal + noise * (dice.gain(-30, -4) * peaks[0] / peaks[1])


def virtual_bass(dice: Dice, signal: Tensor) -> Tensor:
    """A driver that swaps the bass, which its small loudspeaker cannot play, for overtones of it."""
    corner = dice.uniform(120, 350)
    bass = shape(signal, band_limits(dice, 513, dice.uniform(20, 40), corner))
    driven = normalise(bass) * dice.gain(-4, 10)
    overtones = driven.tanh() + dice.uniform(0, 1) * driven.abs()
    overtones = shape(overtones, band_limits(dice, 513, 0.8 * corner, corner * dice.uniform(3, 6)))
    return signal - bass + normalise(overtones) * rms(bass) * dice.gain(-20, -2)


def alias(dice: Dice, echo: Tensor) -> Tensor:
    """Resamplers fold the top of the band, and the reference lacks what was played above it. So no filter fits there.

    Mixing with a carrier of no steady phase keeps the envelope of that strip, and takes its coherence.
    """
    hertz = torch.linspace(0, SAMPLE_RATE / 2, 513, device=dice.device)
    strip = shape(echo, torch.sigmoid((hertz - dice.uniform(6900, 7800)) / dice.uniform(40, 200)))
    return echo + strip * (dice.wander(300) * dice.gain(-4, 14) - dice.uniform(0, 1))


def reverberate(dice: Dice, sound: Tensor, t60: Tensor, strength: Tensor) -> Tensor:
    """Add a room's diffuse tail, with so many times the sound's amplitude. Its T60 is shorter in the treble."""
    time = torch.arange(3 * SAMPLE_RATE // 2, device=dice.device) / SAMPLE_RATE
    noise = dice.white(len(time)) * (time > 0.008)
    bass = shape(noise, band_limits(dice, 257, dice.uniform(20, 100), dice.uniform(1000, 5000)))
    tail = bass * 10 ** (-3 * time / t60) + (noise - bass) * 10 ** (-3 * time / (t60 * dice.uniform(0.5, 1)))
    return normalise(normalise(sound) + normalise(convolve(sound, tail)) * strength) * rms(sound)


def carry_about(dice: Dice, echo: Tensor) -> Tensor:
    """A device in the hand: for spells of seconds, two near reflections change their length and strength."""
    moving = (2 * dice.wander(0.4) + dice.uniform(0, 1.5)).clamp(0, 1)
    strength, reflected = dice.gain(-22, -4), torch.zeros_like(echo)
    for _ in range(2):
        speed = moving * dice.wander(dice.rng.uniform(0.7, 3)) * dice.uniform(3, 40)  # in samples a second
        length = dice.uniform(15, 120) + (speed / SAMPLE_RATE).cumsum(-1)
        reflected = reflected + fractional_delay(echo, length.abs()) * (1 + 0.5 * moving * dice.wander(1.5))
    return echo + strength * reflected


def narrow(dice: Dice, signals: Tensor) -> Tensor:
    """All the signals of one scene, through the low-pass of a telephone, a codec or a resampler."""
    corner = torch.where(dice.chance(0.4), dice.uniform(3400, 4200), dice.uniform(5500, 7800))
    hertz = torch.linspace(0, SAMPLE_RATE / 2, 257, device=dice.device)
    return shape(signals, torch.sigmoid((corner - hertz) / dice.uniform(15, 60)) + dice.gain(-90, -45))


def hum(dice: Dice) -> Tensor:
    """A motor: the harmonics of a low, steady pitch, and a few whines, all of which swell and fade."""
    hertz = torch.linspace(0, SAMPLE_RATE / 2, 4097, device=dice.device)
    pitch = 25 * 8 ** dice.uniform(0, 1)
    comb = torch.exp(-(((hertz + pitch / 2) % pitch - pitch / 2) / dice.uniform(1.5, 6)).square()) * (hertz > pitch / 2)
    lines = (comb * dice.uniform(0, 1, len(hertz)) ** 2 + 3 * dice.uniform(0, 1, len(hertz)) ** 1500) + dice.gain(
        -50, -20
    )
    magnitude = lines * colour(dice, len(hertz), 15) / (1 + hertz / dice.uniform(100, 3000))
    return dice.noise(magnitude, 1 << 16) * (1 + dice.uniform(0, 0.7) * dice.wander(dice.rng.uniform(0.3, 4)))


def compression(dice: Dice, signal: Tensor) -> Tensor:
    """The gain (scenes, time) of a dynamic range compressor, as protects small loudspeakers."""
    level = envelope(signal, int(dice.rng.integers(2, 25)))
    threshold = level.amax(-1, keepdim=True) * dice.gain(-20, -3) + 1e-9
    return soften((level / threshold).clamp_min(1) ** -dice.uniform(0.2, 0.9), 2, signal.shape[-1])


def compress(dice: Dice, signal: Tensor) -> Tensor:
    return signal * compression(dice, signal)


def brighten(signal: Tensor, amount: Tensor) -> Tensor:
    """Tilt toward the treble, from not at all (0) to 6 dB an octave (1). Audiobooks are duller than calls."""
    return signal - amount * F.pad(signal, (1, -1))


def thin(dice: Dice, signal: Tensor) -> Tensor:
    """As loud, but with the treble of a small loudspeaker."""
    return normalise(brighten(signal, dice.uniform(0.5, 1))) * rms(signal)


def fractional_delay(signal: Tensor, samples: Tensor) -> Tensor:
    """Delay by `samples` (scenes, time): cubic interpolation at twice the rate, good to about -35 dB at 6 kHz."""
    length = signal.shape[-1]
    doubled = F.pad(resample(signal, 32, 64, lambda spectra: spectra), (5, 2))
    whole = (-2 * samples).floor()
    x = -2 * samples - whole
    source = (torch.arange(4, 2 * length + 4, 2, device=signal.device) + whole.long()).clamp_(0, 2 * length + 3)
    a, b, c, d = (doubled[:, tap:].gather(-1, source) for tap in range(4))
    return b + x * (c - a / 3 - b / 2 - d / 6 + x * ((a + c) / 2 - b + x * ((d - a) / 6 + (b - c) / 2)))


def delay_with_drift(signal: Tensor, samples: Tensor, ppm: Tensor) -> Tensor:
    """Delay by whole `samples`, and by what clocks `ppm` (scenes, 1) apart add to that."""
    delayed, drifting = delay(signal, samples), ppm != 0
    if not drifting.any():
        return delayed
    slide = ppm * 1e-6 * torch.arange(signal.shape[-1], device=signal.device)
    # A path that gets shorter must start long enough to stay causal.
    return torch.where(drifting, fractional_delay(delayed, slide - slide.amin(-1, keepdim=True)), delayed)
