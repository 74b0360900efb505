"""A loudspeaker that plays a canceller's result, as in a microphone test or a public address system.

A real canceller closes the loop. A howl then settles wherever its filter is wrong, which makes it far harder to
remove than the steady tone of a loop with no canceller in it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.live.choice import open_engine
from diffaec.scenes import effects
from diffaec.scenes.mixing import Dice, fast_length

CANCELLER = "default"  # it howls where a network that is trained from it would
FILTER_ONLY_SHARE = 0.1  # of the loops, those with no postfilter, which howl about five times as often
ECHO_ONLY_SHARE = 0.25  # those with no noise reduction


class Loop(NamedTuple):
    far: Tensor  # (1, time)
    echo: Tensor  # (1, time)
    mic_limit: float  # at which the microphone clips


def play_back(dice: Dice, talker: Tensor, response: Tensor) -> Loop:
    """One scene's loop through a room's `response`. The talker (1, time) has an active level of 1."""
    room = effects.bring_closer(response[:, : SAMPLE_RATE // 3], dice.gain(-20, 0))
    room = effects.with_transducer(dice, room, 30 * 12 ** dice.uniform(0, 1), torch.tensor(9000.0))
    room = room * (dice.gain(-5, 5) / room.norm())
    taps = np.pad(room[0].numpy(), (int(dice.rng.integers(SAMPLE_RATE // 16)), 0))
    engine, filter_only = open_engine(CANCELLER), dice.rng.random() < FILTER_ONLY_SHARE
    buffer = int(engine.block * 20 ** dice.rng.random() ** 2)
    gain, mic_limit, far_limit = (10 ** (dice.rng.uniform(*db) / 20) for db in ((-3, 10), (20, 34), (18, 30)))

    step, length = buffer // engine.block * engine.block, talker.shape[-1]
    size = fast_length(step + len(taps))
    near, (far, echo) = np.pad(talker[0].numpy(), (0, step)), np.zeros((2, length + size + 2 * buffer), np.float32)
    spectrum = np.fft.rfft(taps, size)
    engine.set(engine.cold(1))
    if dice.rng.random() < ECHO_ONLY_SHARE:
        engine.set_noise_reduction(0)
    for start in range(0, length, step):
        now = slice(start, start + step)
        echo[start:][:size] += np.fft.irfft(np.fft.rfft(far[now], size) * spectrum, size)
        results = engine.results((near[now] + echo[now]).clip(-mic_limit, mic_limit)[None], far[None, now])
        result = (results.error if filter_only else results.near)[0]
        far[start + buffer :][:step] = (gain * result).clip(-far_limit, far_limit)
    return Loop(torch.from_numpy(far[None, :length]), torch.from_numpy(echo[None, :length]), mic_limit)
