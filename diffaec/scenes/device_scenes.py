"""Scenes like calls on real laptops and phones."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.clean_speech import CleanSpeech
from diffaec.corpora.corpus import Corpus
from diffaec.scenes import effects, own_processing
from diffaec.scenes.mixing import (
    Dice,
    Scenes,
    colour,
    convolve,
    delay,
    loop,
    mixed_one_by_one,
    normalise,
    opening_at,
    rms,
    stretch,
    turns,
    varied_excerpts,
)
from diffaec.scenes.shares import Shares


@dataclass
class DeviceScenes:
    """Calls on simulated devices, with delay, drift, distortion and noise. docs/training.md lists the effects.

    `near` is the talker alone, without the noise of the voice's own recording.
    """

    corpus: Corpus
    shares: Shares = Shares()

    def __post_init__(self) -> None:
        self._rooms = [response[: SAMPLE_RATE * 2 // 3] for response in self.corpus.rooms.within(0, 1.3)]
        self._noise, self._music = self.corpus.noise, self.corpus.music
        self._speech = CleanSpeech(self.corpus.speech)

    @mixed_one_by_one
    def __call__(self, dice: Dice) -> Scenes:
        speakers = [[speaker] for speaker in self.corpus.speech.pick(dice.rng, 2)]
        kind = dice.uniform(0, 1)
        far_only, near_only, echoless = kind < 0.14, kind > 0.92, kind > 0.78
        at_once = dice.chance(0.05) | (echoless & dice.chance(0.3))  # as when a recording begins in mid-call
        plain = dice.chance(0.25)  # a good device in a still, quiet room: the network must learn to trust the filter

        played = self._far_end(dice, speakers[0], at_once)
        echo = self._echo(dice, played, plain) * torch.where(dice.chance(0.05), dice.gain(21, 30), dice.gain(-20, 21))
        echo = echo * ~echoless
        far = played * ~near_only + self._hiss(dice) * dice.gain(-65, -25) * dice.chance(0.75)
        near = self._near_end(dice, speakers[1], at_once) * ~far_only
        handled = dice.chance(torch.where(far_only, 0.6, 0.15))
        noise = dice.plus(self._room_noise(dice), handled, lambda: self._handling(dice))
        noise = noise * torch.where(plain, 0.1, 1)
        if dice.happens(0.36, ~plain):
            near, echo, noise = own_processing.process(dice, near, echo, noise)
        return self._record(dice, far, near, echo, noise)

    @staticmethod
    def _activity(dice: Dice, at_once: Tensor, latest: float) -> Tensor:
        """When one end talks: in sentences, in bursts, or throughout; from a start up to `latest` seconds in."""
        spells = ((1, 6), (0.3, 3)) if dice.rng.random() < 0.7 else ((0.3, 2), (0.2, 1.5))
        start = dice.uniform(0, min(latest, dice.seconds / 3)) * dice.chance(0.85) * ~at_once
        return dice.times(opening_at(dice, start), dice.chance(0.75) & ~at_once, lambda: turns(dice, *spells))

    def _voices(self, dice: Dice, speakers: list[int], spread_db: float) -> Tensor:
        speech = varied_excerpts(dice, self._speech, speakers, spread_db=spread_db)
        return normalise(effects.brighten(speech, dice.chance(0.5) * dice.uniform(0, 0.85)))

    def _far_end(self, dice: Dice, speakers: list[int], at_once: Tensor) -> Tensor:
        far = self._voices(dice, speakers, 10)
        musical = dice.chance(0.07)
        if self._music and dice.may_hold(musical):
            music = normalise(varied_excerpts(dice, self._music, self._music.pick_by_length(dice.rng, dice.count)))
            far = torch.where(musical, music + far * dice.chance(0.5), far)
        noisy = dice.chance(0.15)
        if self._noise and dice.may_hold(noisy):
            far = far + noisy * self._recorded_noise(dice) * dice.gain(-30, -8)
        far = far * self._activity(dice, at_once, 1.2) * (1 + 0.5 * dice.wander(0.5))
        return self._sometimes_a_tone(dice, far)

    def _sometimes_a_tone(self, dice: Dice, far: Tensor) -> Tensor:
        if not dice.happens(self.shares.ringing_tones):
            return far
        return torch.where(dice.time < dice.uniform(0.05, 0.65) * dice.seconds, effects.ringing(dice), far)

    def _echo(self, dice: Dice, far: Tensor, plain: Tensor, delays: Tensor | None = None) -> Tensor:
        """The echo, at the far end's own level, and `delays` samples late if given."""
        shares = self.shares
        sound = dice.event(shares.virtual_bass, lambda: effects.virtual_bass(dice, far), far)
        sound = dice.event(shares.compressing_loudspeakers, lambda: effects.compress(dice, sound), sound, ~plain)
        saturates = dice.chance(torch.where(plain, 0.2, shares.saturating_loudspeakers))
        sound = dice.sometimes(saturates, lambda: effects.saturate(dice, sound), sound)
        sound = dice.event(shares.distortion_bursts, lambda: effects.burst(dice, sound), sound, ~plain)

        low = 60 * 12 ** dice.uniform(0, 1)
        high = torch.where(dice.chance(0.25), dice.uniform(3500, 8000), 9000)
        closeness = dice.gain(-20, 3)

        def through_a_room() -> Tensor:
            room = effects.bring_closer(dice.responses(self._rooms), closeness)
            return normalise(convolve(sound, effects.with_transducer(dice, room, low, high, 0.15))) * rms(far)

        def with_second_loudspeaker() -> Tensor:
            return echo + dice.gain(-12, 2) * delay(through_a_room(), dice.uniform(0.02, 0.62) * SAMPLE_RATE)

        def after_a_softer_one() -> Tensor:
            return dice.gain(-14, -2) * through_a_room() + delay(echo, dice.uniform(0.005, 0.06) * SAMPLE_RATE)

        echo = through_a_room()
        echo = dice.event(shares.early_echoes, after_a_softer_one, echo)
        echo = dice.event(shares.thin_loudspeakers, lambda: effects.thin(dice, echo), echo)
        if dice.happens(shares.long_rooms):
            echo = effects.reverberate(dice, echo, dice.uniform(0.6, 1.5), dice.gain(-14, 3))
        echo = dice.event(shares.second_loudspeakers, with_second_loudspeaker, echo)
        echo = dice.event(shares.carried_devices, lambda: effects.carry_about(dice, echo), echo, ~plain)
        echo = dice.event(shares.aliasing, lambda: effects.alias(dice, echo), echo)
        moves, switches = (dice.chance(share) & ~plain for share in (shares.moving_echoes, shares.path_changes))
        if dice.may_hold(moves | switches):
            other = through_a_room()
            moved = echo + moves * dice.gain(-28, -3) * dice.wander(dice.rng.uniform(0.3, 3)) * other
            echo = torch.where(switches & self._after_a_while(dice), other * dice.gain(-6, 6), moved)
        echo = dice.times(echo, dice.chance(0.1), lambda: self._step(dice, dice.gain(-12, 8)))
        echo = dice.times(echo, dice.chance(0.06), lambda: self._after_a_while(dice) ^ dice.chance(0.3))  # muted
        ppm = dice.chance(0.35) * dice.uniform(-200, 200) * dice.uniform(0, 1)
        return effects.delay_with_drift(echo, self._delay(dice) if delays is None else delays, ppm)

    @staticmethod
    def _after_a_while(dice: Dice) -> Tensor:
        return dice.time > dice.uniform(0.1, 0.9) * dice.seconds

    def _step(self, dice: Dice, gain: Tensor) -> Tensor:
        """A gain (scenes, time) that jumps from 1 to `gain`."""
        return 1 + (gain - 1) * self._after_a_while(dice)

    def _delay(self, dice: Dice) -> Tensor:
        """In samples (scenes, 1 or time): mostly tens of milliseconds, with large jumps and small slips."""
        seconds = torch.where(dice.chance(0.2), dice.uniform(0, 1), 0.14 * dice.uniform(0, 1) ** 1.5)
        jump = dice.uniform(-0.3, 0.3) * dice.uniform(0, 1) ** 2
        seconds = dice.plus(seconds, dice.chance(0.15), lambda: jump * self._after_a_while(dice))
        seconds = dice.plus(seconds, dice.chance(0.12), lambda: (2 * dice.wander(0.3)).round() * dice.uniform(0, 0.001))
        return (seconds.clamp(0, 1) * SAMPLE_RATE).round()

    def _near_end(self, dice: Dice, speakers: list[int], at_once: Tensor) -> Tensor:
        return self._in_a_room(dice, self._voices(dice, speakers, 6), self._activity(dice, at_once, 3), 0.15)

    def _in_a_room(self, dice: Dice, dry: Tensor, gate: Tensor, unchanged: float) -> Tensor:
        """A voice as the microphone hears it while `gate` is open; by the chance `unchanged`, with no room."""
        spoken = dry * gate * (1 + 0.5 * dice.wander(0.5))

        def heard() -> Tensor:
            room = effects.bring_closer(dice.responses(self._rooms), dice.gain(-22, 0) * dice.chance(0.75))
            high = torch.where(dice.chance(0.15), dice.uniform(3500, 8000), 9000)
            sound = convolve(spoken, effects.with_transducer(dice, room, 30 * 10 ** dice.uniform(0, 1), high))
            return sound * (rms(spoken) / rms(sound))

        return dice.sometimes(~dice.chance(unchanged), heard, spoken) / rms(dry)

    def _recorded_noise(self, dice: Dice) -> Tensor:
        assert self._noise is not None
        return normalise(
            loop(
                varied_excerpts(dice, self._noise, self._noise.pick_by_length(dice.rng, dice.count), 1 << 16, 12),
                dice.samples,
            )
        )

    @staticmethod
    def _hiss(dice: Dice) -> Tensor:
        """Stationary noise of any slope, some of it with the whine of fans and mains."""
        bins = 1025
        slope = (1 + torch.arange(bins, device=dice.device) / 8) ** -dice.uniform(0, 1.3)
        whine = 1 + dice.chance(0.3) * 15 * dice.uniform(0, 1, bins) ** 150
        return dice.noise(slope * whine * colour(dice, bins, 10), 1 << 15)

    def _room_noise(self, dice: Dice) -> Tensor:
        noise = self._hiss(dice) * dice.gain(-55, -14)
        recorded = dice.chance(0.4)
        if self._noise and dice.may_hold(recorded):
            noise = noise + recorded * self._recorded_noise(dice) * dice.gain(-42, -10)
        thump = dice.chance(0.1) * dice.gain(10, 40) * (dice.time < dice.uniform(0.005, 0.06))  # as a device starts
        return noise * (1 + thump) * dice.chance(0.8)

    def _handling(self, dice: Dice) -> Tensor:
        """Clicks, knocks and rustling, as when a device is touched or carried about."""
        sound = torch.zeros(dice.count, dice.samples, device=dice.device)
        for shortest, longest in ((0.3, 4), (2, 30)):  # decay times, in ticks
            ticks = 1 + dice.samples // effects.TICK
            starts = dice.uniform(0, 1, ticks) < dice.uniform(0, 0.015)
            decay = shortest * (longest / shortest) ** dice.uniform(0, 1)
            fade = torch.exp(-torch.arange(100, device=dice.device) / decay)
            level = convolve(starts * 10 ** dice.uniform(-1.2, 0, ticks), fade).clamp_min(0)
            level = level * dice.uniform(0, 1, ticks) ** dice.uniform(0, 1.5)
            sound = sound + stretch(level, dice.samples) * self._hiss(dice)
        return sound * dice.gain(-22, 6)

    @staticmethod
    def _unmuted(dice: Dice) -> Tensor:
        """False (scenes, time) for some seconds."""
        since = dice.time - dice.uniform(0, 0.5) * dice.seconds
        return (since < 0) | (since > dice.uniform(0.05, 0.45) * dice.seconds)

    def _record(
        self, dice: Dice, far: Tensor, near: Tensor, echo: Tensor, noise: Tensor, limit: float | None = None
    ) -> Scenes:
        """The microphone's own doings, and the level of each signal. It clips at `limit`, or else by chance."""
        gain = dice.times(dice.gain(-38, -22), dice.chance(0.1), lambda: self._step(dice, dice.gain(-12, 12)))
        gain = dice.times(gain, dice.chance(0.12), lambda: 1 + 0.5 * dice.wander(1))
        gain = dice.times(gain, dice.chance(0.1), lambda: effects.noise_gate(dice, near + echo + noise))
        near, echo, noise = near * gain, echo * gain, noise * gain
        if dice.happens(self.shares.muted_microphones):
            is_on, converter = self._unmuted(dice), self._hiss(dice) * dice.gain(-100, -60) * dice.chance(0.6)
            near, echo, noise = near * is_on, echo * is_on, torch.where(is_on, noise, converter)
        mic = near + echo + noise

        def clip(top: Tensor) -> Tensor:
            return mic.clamp(-top, top)

        if limit:
            clipped = clip(limit * gain.amax(-1, keepdim=True))
        else:
            peak = mic.abs().amax(-1, keepdim=True)
            clipped = dice.sometimes(dice.chance(0.14), lambda: clip(peak * dice.gain(-15, 0)), mic)
        # What clipping takes off counts as echo, since the canceller's estimate allows for it.
        return Scenes(clipped, far * dice.gain(-34, -20), near, echo + clipped - mic, noise)
