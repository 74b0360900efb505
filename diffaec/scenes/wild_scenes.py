"""The device scenes, with what recordings made by others add: any voice, loud noise, and echo that fits no filter."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.scenes import effects, own_processing, vocal
from diffaec.scenes.device_scenes import DeviceScenes
from diffaec.scenes.mixing import (
    Dice,
    Scenes,
    colour,
    delay,
    loop,
    mixed_on_the_host,
    normalise,
    rms,
    turns,
    varied_excerpts,
)
from diffaec.scenes.shares import HARD as HARD
from diffaec.scenes.shares import Shares as Shares


@dataclass
class WildScenes(DeviceScenes):
    """The talker's active level is 1 until the microphone's gain, so other gains are relative to the talker."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._other_voices = self.corpus.voices

    @mixed_on_the_host
    def __call__(self, dice: Dice) -> Scenes:
        shares, kind = self.shares, dice.uniform(0, 1)
        far_only, near_only = kind < shares.far_only, kind > 1 - shares.near_only
        echoless = near_only | (kind > 1 - shares.without_echo)
        at_once = dice.chance(torch.where(echoless, shares.headsets_at_once, shares.others_at_once))
        interrupts = dice.chance(shares.interruptions) & ~echoless  # single words, well under the echo
        plain = dice.chance(torch.where(interrupts, 0.65, shares.plain_devices))

        played, delays = self._playback(dice, self._source(dice, at_once))
        played = played * ~near_only
        echo_gain = torch.where(dice.chance(0.2), dice.gain(-25, 25), dice.gain(-8, 13))
        echo_gain = dice.event(shares.loud_echoes, lambda: dice.gain(6, 20), echo_gain)
        echo_gain = dice.event(shares.faint_echoes, lambda: dice.gain(-36, -14), echo_gain)
        echo = self._echo(dice, played, plain, delays) * torch.where(interrupts, dice.gain(8, 27), echo_gain)
        echo = dice.event(shares.rough_echoes, lambda: self._rough(dice, echo), echo, ~plain)
        echo = dice.event(shares.wandering_delays, lambda: self._wandering(dice, echo), echo, ~interrupts) * ~echoless
        near = self._talker(dice, at_once, interrupts) * ~far_only

        noise = self._loud_noise(dice) * torch.where(plain & dice.chance(0.7), dice.gain(-35, -15), 1)
        noise = noise + self._handling(dice) * dice.chance(torch.where(far_only, 0.5, 0.1)) * ~plain
        noise = dice.event(shares.clean_talkers, lambda: normalise(noise) * dice.gain(-80, -40), noise, echoless)
        processed = dice.chance(shares.own_processing) & ~plain
        if dice.may_hold(processed):
            after = own_processing.process(dice, near, echo, noise)
            near, echo, noise = (torch.where(processed, *pair) for pair in zip(after, (near, echo, noise), strict=True))
        squeezed = dice.chance(shares.automatic_gain) & ~plain
        gain = dice.sometimes(squeezed, lambda: effects.compression(dice, near + echo + noise), torch.ones_like(near))
        near, echo, noise = near * gain, echo * gain, noise * gain

        returns = dice.chance(torch.where(echoless, shares.sidetone, 0.02))
        far = dice.sometimes(
            returns, lambda: played * ~(echoless & dice.chance(0.5)) + self._returned(dice, near, noise), played
        )
        kept = noise * self._share_kept(far, near, noise, echoless)
        return self._record(dice, self._as_looped_back(dice, far), near + kept, echo, noise - kept)

    def _share_kept(self, played: Tensor, near: Tensor, noise: Tensor, echoless: Tensor) -> Tensor:
        """Noise stays only where no echo can hide in it: around the talker's words, and before the far end begins."""
        spoke = effects.soften((effects.envelope(near, 20) > 0.05).float(), 8, near.shape[-1])
        harmless = self.shares.harmless_noise / rms(noise)
        far_has_begun = (played.abs() > 0.01).cumsum(-1) > 0
        share = torch.where(far_has_begun, harmless.clamp(0.03, 0.5) * spoke, harmless.clamp(0.05, 1))
        steady = (self.shares.harmless_without_echo / rms(noise)).clamp_max(1)
        return torch.maximum(share, steady * (echoless | ~far_has_begun) * (spoke.cumsum(-1) > 0))

    def _voice(self, dice: Dice, spread_db: float, wordless: float) -> Tensor:
        """Speech of either corpus, or by the chance `wordless` another sound of the mouth."""
        if self._other_voices and dice.rng.random() < 0.6:
            groups = self._other_voices.pick_by_length(dice.rng, dice.count)
            voice = normalise(varied_excerpts(dice, self._other_voices, groups, spread_db=spread_db))
        else:
            voice = self._voices(dice, self.corpus.speech.pick(dice.rng, dice.count), spread_db)
        # A recording's own noise in the pauses would teach the mask to stay open there.
        level = effects.envelope(voice, 12).square()
        voice = voice * effects.soften(level / (level + dice.gain(-80, -50)), 2, dice.samples)
        for make, share in ((vocal.singing, 0.5), (vocal.whistling, 0.3), (vocal.laughing, 0.2)):
            if dice.may_hold(chosen := dice.chance(wordless * share)):
                gate = torch.where(dice.chance(0.5), 1, turns(dice, (1, 5), (1, 4))) * chosen
                voice = torch.lerp(voice, make(dice), gate)
        return voice

    def _source(self, dice: Dice, at_once: Tensor) -> Tensor:
        """What the loudspeaker is given: speech, music, noise or a tone."""
        far = (
            self._voice(dice, 10, self.shares.sung_far_ends)
            * self._activity(dice, at_once, 1.2)
            * (1 + 0.5 * dice.wander(0.5))
        )
        if self._music and dice.may_hold(musical := dice.chance(self.shares.musical_far_ends)):
            music = normalise(varied_excerpts(dice, self._music, self._music.pick(dice.rng, dice.count)))
            far = torch.where(musical, music + far * dice.chance(0.3), far)
        far = dice.sometimes(dice.chance(0.25), lambda: far + self._any_noise(dice) * dice.gain(-40, -10), far)
        far = dice.sometimes(dice.chance(0.04), lambda: self._any_noise(dice), far)
        tone = dice.chance(0.03) & (dice.time < dice.uniform(0.05, 0.4) * dice.seconds)
        return torch.where(tone, torch.sin(2 * torch.pi * dice.uniform(200, 2000) * dice.time), far)

    def _playback(self, dice: Dice, far: Tensor) -> tuple[Tensor, Tensor]:
        """The far end and its delay in samples. Some devices begin each reply with a buffer of another length."""
        late = dice.chance(self.shares.long_delays)
        delays = torch.where(late, (dice.uniform(1, 2) * SAMPLE_RATE).round(), self._delay(dice))
        replies, period = dice.chance(self.shares.reply_delays), dice.uniform(1.8, 3.8)
        count = 2 + int(dice.seconds)
        each = (dice.uniform(0.01, 1, count) * dice.uniform(0.1, 0.55) * SAMPLE_RATE).round()
        speaking = dice.time % period < period - dice.uniform(0.6, 1.2)
        return far * (speaking | ~replies), torch.where(replies, each.gather(-1, (dice.time / period).long()), delays)

    @staticmethod
    def _wandering(dice: Dice, echo: Tensor) -> Tensor:
        """A playback path that stretches time, by anything from a sample to 12 ms."""
        reach = 220 * 0.004 ** dice.uniform(0, 1) ** 3
        return effects.fractional_delay(echo, reach * (1 + dice.wander(dice.rng.uniform(1, 6))) / 2)

    @staticmethod
    def _rough(dice: Dice, echo: Tensor) -> Tensor:
        """A thin loudspeaker that rattles: part of its echo has the far end's envelope, but no steady phase."""
        thin = normalise(effects.brighten(echo, dice.chance(0.6) * dice.uniform(0.7, 1))) * rms(echo)
        flutter = dice.wander(10 * 40 ** dice.rng.uniform(0, 1)) * dice.gain(-14, 5)
        return thin + flutter * delay(thin, dice.uniform(0, 40))

    def _talker(self, dice: Dice, at_once: Tensor, interrupts: Tensor) -> Tensor:
        words = turns(dice, (0.25, 1), (0.6, 2.5)) * (dice.time > dice.uniform(0.5, 3))
        gate = torch.where(interrupts, words, self._activity(dice, at_once, 4))
        return self._in_a_room(dice, self._voice(dice, 6, self.shares.wordless_talkers), gate, 0.4)

    @staticmethod
    def _returned(dice: Dice, near: Tensor, noise: Tensor) -> Tensor:
        """The talker in the far end: a headset's sidetone, or the echo of a far side that has no canceller."""
        seconds = torch.where(dice.chance(0.75), 0.001 * 60 ** dice.uniform(0, 1), dice.uniform(0.1, 0.7))
        sent = near + noise * dice.chance(0.5)
        sent = torch.where(dice.chance(0.5), effects.shape(sent, colour(dice, 129, 8)), sent)
        return delay(sent, seconds * SAMPLE_RATE) * dice.gain(-14, 3)

    def _as_looped_back(self, dice: Dice, far: Tensor) -> Tensor:
        """The reference may have hiss and clicks that were never played, and lack packets that were."""
        far = far + self._hiss(dice) * dice.gain(-65, -25) * dice.chance(0.6)
        far = dice.sometimes(dice.chance(0.04), lambda: far + self._handling(dice), far)
        packet = int(dice.rng.choice([160, 320, 320, 640]))
        lost = dice.uniform(0, 1, 1 + dice.samples // packet) < dice.chance(self.shares.holes) * dice.uniform(
            0.01, 0.22
        )
        return far * ~lost.repeat_interleave(packet, -1)[:, : dice.samples]

    def _any_noise(self, dice: Dice) -> Tensor:
        hiss = self._hiss(dice)
        return dice.sometimes(dice.chance(0.5), lambda: self._recorded_noise(dice), hiss) if self._noise else hiss

    def _loud_noise(self, dice: Dice) -> Tensor:
        """Real microphones have rumble as loud as the talker, and hiss that may rise to the top of the band."""
        hertz = torch.linspace(0, SAMPLE_RATE / 2, 1025, device=dice.device)
        rumble = 1 / (1 + (hertz / (25 * 8 ** dice.uniform(0, 1))) ** dice.uniform(1.2, 3))
        bump = torch.exp(-((hertz - dice.uniform(500, 8000)) / dice.uniform(200, 3000)).square())
        treble = (1 + dice.chance(0.6) * dice.gain(0, 20) * bump) * colour(dice, 1025, 8)
        low, high = (normalise(effects.shape(dice.white(1 << 16), magnitude)) for magnitude in (rumble, treble))
        steady = loop(
            low * dice.chance(0.6) * dice.gain(-25, 10) + high * dice.chance(0.6) * dice.gain(-40, -3), dice.samples
        )
        noise = steady + self._any_noise(dice) * dice.gain(-40, -3)
        noise = noise * (1 + dice.chance(0.3) * dice.uniform(0, 0.6) * dice.wander(dice.rng.uniform(0.5, 12)))
        return noise * torch.where(dice.chance(self.shares.quiet_rooms), dice.gain(-30, -5), 1) * dice.chance(0.93)
