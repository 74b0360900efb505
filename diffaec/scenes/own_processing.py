"""What a device's own echo canceller and noise suppressor do before a recording begins."""

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.dsp.framing import Stft, pad_to_blocks, power
from diffaec.scenes.mixing import Dice, stretch

HOP = 256


def _patches(dice: Dice, frames: int, bins: int) -> Tensor:
    """A random surface (scenes, frames, bins) between -2 and 2: spells of time, with flutter in them."""
    knots = dice.uniform(-1, 1, 6 * (2 + frames // 6)).view(dice.count, 1, -1, 6) * dice.uniform(0, 1)[..., None, None]
    spells = stretch(dice.uniform(-1, 1, 2 + frames // int(dice.rng.integers(8, 60))), frames)
    return F.interpolate(knots, (frames, bins), mode="bilinear")[:, 0] + spells[..., None]


def _residual_gain(dice: Dice, echo_power: Tensor) -> Tensor:
    """What a canceller leaves of the echo (scenes, frames, bins): less as it converges, and fitfully."""
    loudness = echo_power.sum(-1)
    heard = (loudness > 0.1 * loudness.mean(-1, keepdim=True)).cumsum(-1) * (HOP / SAMPLE_RATE)
    converged = dice.chance(0.7) * dice.uniform(0, 25) * (1 - torch.exp(-heard / dice.uniform(0.2, 2.5)))
    fits = dice.uniform(0, 20)[..., None] * (_patches(dice, *echo_power.shape[1:]) - 0.3).clamp_max(0)
    above = torch.sigmoid(
        (torch.linspace(0, 1, echo_power.shape[-1], device=dice.device) - dice.uniform(0.2, 0.7)) * 25
    )
    lows = dice.chance(0.35) * dice.uniform(0, 30) * (1 - above)  # many cancel the low bands best
    return torch.exp((fits - converged[..., None] - lows[:, None]) * 0.115)


def _suppressor_gain(dice: Dice, mixture_power: Tensor, echo_power: Tensor, noise_power: Tensor) -> Tensor:
    """A gate (scenes, frames, bins) on whatever is not well above the noise and a share of the echo."""
    noise = noise_power.mean(-2, keepdim=True) * dice.gain(0, 30)[..., None]
    quiet = mixture_power.mean(-2, keepdim=True) * dice.gain(-45, -18)[..., None] ** 2
    echo = F.avg_pool1d(echo_power, 9, 1, 4) * dice.gain(-40, -3)[..., None] ** 2
    smoothed = F.avg_pool1d(mixture_power, 3, 1, 1)
    gain = smoothed / (smoothed + noise + quiet + echo + 1e-20)
    return torch.maximum(gain, dice.gain(-45, -10)[..., None])


def process(dice: Dice, near: Tensor, echo: Tensor, noise: Tensor) -> tuple[Tensor, ...]:
    """The three components (scenes, time) as such a device delivers them. The echo is then no filtered far end."""
    stft = Stft(HOP, "sqrt_hann").to(near.device)
    talker, heard, room = (stft(pad_to_blocks(signal, HOP, extra=1)) for signal in (near, echo, noise))
    echo_power = power(heard)
    heard = heard * _residual_gain(dice, echo_power)
    gain = _suppressor_gain(dice, power(talker + heard + room), echo_power, power(room))
    return tuple(stft.inverse(gain * spectra)[:, : near.shape[-1]] for spectra in (talker, heard, room))
