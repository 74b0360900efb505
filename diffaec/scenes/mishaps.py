"""What happens to a device during a call: to its delay, its echo path, its levels and its microphone."""

import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.scenes import effects, own_processing, sounds
from diffaec.scenes.draft import Draft, Parts
from diffaec.scenes.mixing import Dice, colour, delay, normalise, rms


def _after_a_while(dice: Dice) -> Tensor:
    return dice.time > dice.uniform(0.1, 0.9) * dice.seconds


def far_from_the_microphone(dice: Dice, near: Tensor) -> Tensor:
    return effects.reverberate(dice, near, dice.uniform(0.25, 0.9), dice.gain(-3, 11))


def jump(dice: Dice, seconds: Tensor) -> Tensor:
    return (seconds + dice.uniform(-0.3, 0.3) * dice.uniform(0, 1) ** 2 * _after_a_while(dice)).clamp(0, 1)


def slip(dice: Dice, seconds: Tensor) -> Tensor:
    return (seconds + (2 * dice.wander(0.3)).round() * dice.uniform(0, 0.001)).clamp(0, 1)


def long_delay(dice: Dice, _: Tensor) -> Tensor:
    return dice.uniform(1, 2)


def rebuffer(draft: Draft, far: Tensor) -> Tensor:
    """The far end speaks in utterances, and the device begins each with a buffer of another length."""
    period = draft.uniform(1.8, 3.8)
    each = draft.uniform(0.01, 1, 2 + int(draft.seconds)) * draft.uniform(0.1, 0.55)
    draft.delay = each.gather(-1, (draft.time / period).long())
    return far * (draft.time % period < period - draft.uniform(0.6, 1.2))


def softer_echo_first(draft: Draft, echo: Tensor) -> Tensor:
    return draft.gain(-14, -2) * draft.another_echo() + delay(echo, draft.uniform(0.005, 0.06) * SAMPLE_RATE)


def long_room(dice: Dice, echo: Tensor) -> Tensor:
    return effects.reverberate(dice, echo, dice.uniform(0.6, 1.5), dice.gain(-14, 3))


def second_loudspeaker(draft: Draft, echo: Tensor) -> Tensor:
    return echo + draft.gain(-12, 2) * delay(draft.another_echo(), draft.uniform(0.02, 0.62) * SAMPLE_RATE)


def move(draft: Draft, echo: Tensor) -> Tensor:
    return echo + draft.gain(-28, -3) * draft.wander(draft.rng.uniform(0.3, 3)) * draft.another_echo()


def change_path(draft: Draft, echo: Tensor) -> Tensor:
    return torch.where(_after_a_while(draft), draft.another_echo() * draft.gain(-6, 6), echo)


def change_volume(dice: Dice, echo: Tensor) -> Tensor:
    return echo * torch.where(_after_a_while(dice), dice.gain(-12, 8), 1)


def mute_loudspeaker(dice: Dice, echo: Tensor) -> Tensor:
    """Until some moment, or less often from then on."""
    return echo * (_after_a_while(dice) ^ dice.chance(0.3))


def loud(dice: Dice, _: Tensor) -> Tensor:
    return dice.gain(6, 20)


def faint(dice: Dice, _: Tensor) -> Tensor:
    return dice.gain(-36, -14)


def drift(dice: Dice, echo: Tensor) -> Tensor:
    return effects.delay_with_drift(echo, torch.zeros(1, 1), dice.uniform(-200, 200) * dice.uniform(0, 1))


def rattle(dice: Dice, echo: Tensor) -> Tensor:
    """A thin loudspeaker, part of whose echo has the far end's envelope but no steady phase."""
    thin = normalise(effects.brighten(echo, dice.chance(0.6) * dice.uniform(0.7, 1))) * rms(echo)
    flutter = dice.wander(10 * 40 ** dice.rng.uniform(0, 1)) * dice.gain(-14, 5)
    return thin + flutter * delay(thin, dice.uniform(0, 40))


def stretch_time(dice: Dice, echo: Tensor) -> Tensor:
    """By anything from a sample to 14 ms."""
    reach = 220 * 0.004 ** dice.uniform(0, 1) ** 3
    return effects.fractional_delay(echo, reach * (1 + dice.wander(dice.rng.uniform(1, 6))) / 2)


def fluctuate(dice: Dice, noise: Tensor) -> Tensor:
    return noise * (1 + dice.uniform(0, 0.6) * dice.wander(dice.rng.uniform(0.5, 12)))


def quieten(dice: Dice, noise: Tensor) -> Tensor:
    return noise * dice.gain(-30, -5)


def all_but_silence(dice: Dice, noise: Tensor) -> Tensor:
    return normalise(noise) * dice.gain(-80, -40)


def process(dice: Dice, parts: Parts) -> Parts:
    return Parts(parts.far, *own_processing.process(dice, parts.near, parts.echo, parts.noise))


def automatic_gain(dice: Dice, parts: Parts) -> Parts:
    return parts.with_gain(effects.compression(dice, parts.mic))


def return_talker(draft: Draft, parts: Parts) -> Parts:
    """The talker in the far end: a headset's sidetone, or the echo of a far side that has no canceller."""
    seconds = 0.001 * 60 ** draft.uniform(0, 1) if draft.happens(0.75) else draft.uniform(0.1, 0.7)
    sent = parts.near + parts.noise * draft.chance(0.5)
    if draft.happens(0.5):
        sent = effects.shape(sent, colour(draft, 129, 8))
    returned = delay(sent, seconds * SAMPLE_RATE) * draft.gain(-14, 3)
    return parts._replace(far=returned if draft.echoless and draft.happens(0.5) else parts.far + returned)


def narrow_band(dice: Dice, parts: Parts) -> Parts:
    return Parts(*effects.narrow(dice, torch.cat(parts)).split(1))


def lose_packets(dice: Dice, far: Tensor) -> Tensor:
    packet = int(dice.rng.choice([160, 320, 320, 640]))
    lost = dice.uniform(0, 1, 1 + dice.samples // packet) < dice.uniform(0.01, 0.22)
    return far * ~lost.repeat_interleave(packet, -1)[:, : dice.samples]


def step_gain(dice: Dice, gain: Tensor) -> Tensor:
    return gain * torch.where(_after_a_while(dice), dice.gain(-12, 12), 1)


def wander_gain(dice: Dice, gain: Tensor) -> Tensor:
    return gain * (1 + 0.5 * dice.wander(1))


def noise_gate(draft: Draft, gain: Tensor) -> Tensor:
    """The microphone mutes or ducks whatever is quiet."""
    level = effects.envelope(draft.heard, int(draft.rng.integers(5, 25)))
    is_open = level > level.amax() * draft.gain(-40, -12)
    return gain * effects.soften(torch.where(is_open, 1, draft.gain(-70, -10)), 2, draft.samples)


def mute_microphone(dice: Dice, parts: Parts) -> Parts:
    """For some seconds, it gives digital silence or its converter's noise."""
    since = dice.time - dice.uniform(0, 0.5) * dice.seconds
    is_on = (since < 0) | (since > dice.uniform(0.05, 0.45) * dice.seconds)
    converter = sounds.hiss(dice) * dice.gain(-100, -60) * dice.chance(0.6)
    return parts.with_gain(is_on)._replace(noise=torch.where(is_on, parts.noise, converter))


def clip(dice: Dice, mic: Tensor) -> Tensor:
    top = mic.abs().amax() * dice.gain(-15, 0)
    return mic.clamp(-top, top)
