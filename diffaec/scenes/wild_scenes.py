"""The device scenes, with what recordings made by others add: any voice, loud noise, and echo that fits no filter."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.clean_speech import CleanSpeech
from diffaec.scenes import effects, own_processing, vocal
from diffaec.scenes.device_scenes import DeviceScenes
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
    plain_excerpts,
    rms,
    turns,
    varied_excerpts,
)
from diffaec.scenes.playback_loop import play_back
from diffaec.scenes.shares import HARD as HARD
from diffaec.scenes.shares import Shares as Shares


@dataclass
class WildScenes(DeviceScenes):
    """`DeviceScenes` with more kinds of voices, and with rarer faults such as wandering delays and lost packets.

    The talker's active level is 1 until the microphone's gain, so other gains are relative to the talker.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._other_voices = self.corpus.voices and CleanSpeech(self.corpus.voices)

    @mixed_one_by_one
    def __call__(self, dice: Dice) -> Scenes:
        shares, kind = self.shares, dice.uniform(0, 1)
        far_only, near_only = kind < shares.far_only, kind > 1 - shares.near_only
        echoless = near_only | (kind > 1 - shares.without_echo)
        at_once = dice.chance(torch.where(echoless, shares.headsets_at_once, shares.others_at_once))
        interrupts = dice.chance(shares.interruptions) & ~echoless  # single words, well under the echo
        plain = dice.chance(torch.where(interrupts, 0.65, shares.plain_devices))

        if dice.happens(shares.played_back, ~far_only & ~echoless & ~interrupts):
            near = self._talker(dice, dice.chance(0.6), interrupts)
            played, echo, mic_limit = play_back(dice, near, dice.responses(self._rooms))
            plain = dice.chance(0.85)
        else:
            nobody_talks = far_only | dice.happens(shares.empty_rooms, echoless)
            near = dice.only(~nobody_talks, lambda: self._talker(dice, at_once, interrupts))
            played, delays = self._playback(dice, dice.only(~near_only, lambda: self._source(dice, at_once)))
            echo, mic_limit = (
                dice.only(~echoless, lambda: self._any_echo(dice, played, delays, plain, interrupts)),
                None,
            )

        noise = dice.only(dice.chance(0.93), lambda: self._loud_noise(dice))
        noise = dice.times(noise, plain & dice.chance(0.7), lambda: dice.gain(-35, -15))
        noise = dice.plus(noise, dice.chance(torch.where(far_only, 0.5, 0.1)) & ~plain, lambda: self._handling(dice))
        noise = dice.event(shares.busy_rooms, lambda: noise + self._background(dice) * dice.gain(-30, -8), noise)
        noisy = shares.noisy_rooms_without_echo if echoless else shares.noisy_rooms
        noise = dice.event(noisy, lambda: noise + self._din(dice) * dice.gain(-33, 5 if echoless else -3), noise)
        noise = dice.event(shares.clean_talkers, lambda: normalise(noise) * dice.gain(-80, -40), noise, echoless)
        if dice.happens(shares.own_processing, ~plain):
            near, echo, noise = own_processing.process(dice, near, echo, noise)
        if dice.happens(shares.automatic_gain, ~plain):
            gain = effects.compression(dice, near + echo + noise)
            near, echo, noise = near * gain, echo * gain, noise * gain

        returns = dice.chance(torch.where(echoless, shares.sidetone, 0.02))
        far = dice.sometimes(
            returns, lambda: played * ~(echoless & dice.chance(0.5)) + self._returned(dice, near, noise), played
        )
        if dice.happens(shares.narrow_bands):
            far, near, echo, noise = effects.narrow(dice, torch.cat([far, near, echo, noise])).split(1)
        harmless = max(shares.harmless_noise, shares.harmless_without_echo if echoless else 0)
        kept = noise * (harmless / rms(noise)).clamp_max(1)
        if shares.rumble_kept < 1:
            kept = kept - (1 - shares.rumble_kept) * effects.rumble(near + kept)
        return self._record(dice, self._as_looped_back(dice, far), near + kept, echo, noise - kept, mic_limit)

    def _any_echo(self, dice: Dice, played: Tensor, delays: Tensor, plain: Tensor, interrupts: Tensor) -> Tensor:
        """The echo at any level, and with the faults that no filter fits."""
        shares = self.shares
        gain = torch.where(dice.chance(0.2), dice.gain(-25, 25), dice.gain(-8, 13))
        gain = dice.event(shares.loud_echoes, lambda: dice.gain(6, 20), gain)
        gain = dice.event(shares.faint_echoes, lambda: dice.gain(-36, -14), gain)
        echo = torch.where(interrupts, dice.gain(8, 27), gain) * self._echo(dice, played, plain, delays)
        echo = dice.event(shares.rough_echoes, lambda: self._rough(dice, echo), echo, ~plain)
        return dice.event(shares.wandering_delays, lambda: self._wandering(dice, echo), echo, ~interrupts)

    def _voice(self, dice: Dice, spread_db: float, wordless: float) -> Tensor:
        """Speech of either corpus, or by the chance `wordless` another sound of the mouth."""
        if self._other_voices and dice.rng.random() < 0.6:
            groups = self._other_voices.pick_by_length(dice.rng, dice.count)
            voice = normalise(varied_excerpts(dice, self._other_voices, groups, spread_db=spread_db))
        else:
            voice = self._voices(dice, self.corpus.speech.pick(dice.rng, dice.count), spread_db)
        for make, share in ((vocal.singing, 0.55), (vocal.whistling, 0.2), (vocal.laughing, 0.25)):
            if dice.may_hold(chosen := dice.chance(wordless * share)):
                gate = torch.where(dice.chance(0.5), 1, turns(dice, (1, 5), (1, 4))) * chosen
                voice = torch.lerp(voice, make(dice), gate)
        return voice

    def _perhaps_late(self, dice: Dice, at_once: Tensor, latest: float, share: float) -> Tensor:
        """When one end talks. Without late starts, a network learns that who has not spoken yet never will."""
        if dice.happens(share, ~at_once):
            return opening_at(dice, dice.uniform(0.3, 0.8) * dice.seconds)
        return self._activity(dice, at_once, latest)

    def _source(self, dice: Dice, at_once: Tensor) -> Tensor:
        """What the loudspeaker is given: speech, music, noise or a tone."""
        far = (
            self._voice(dice, 10, self.shares.sung_far_ends)
            * self._perhaps_late(dice, at_once, 1.2, self.shares.late_far_ends)
            * (1 + 0.5 * dice.wander(0.5))
        )
        if self._music and dice.may_hold(musical := dice.chance(self.shares.musical_far_ends)):
            music = normalise(varied_excerpts(dice, self._music, self._music.pick_by_length(dice.rng, dice.count)))
            far = torch.where(musical, music + far * dice.chance(0.3), far)
        far = dice.plus(far, dice.chance(0.25), lambda: self._any_noise(dice) * dice.gain(-40, -10))
        far = dice.sometimes(dice.chance(0.04), lambda: self._any_noise(dice), far)
        return self._sometimes_a_tone(dice, far)

    def _playback(self, dice: Dice, far: Tensor) -> tuple[Tensor, Tensor]:
        """The far end and its delay in samples. Some devices begin each reply with a buffer of another length."""
        if not dice.happens(self.shares.reply_delays):
            late = dice.happens(self.shares.long_delays)
            return far, (dice.uniform(1, 2) * SAMPLE_RATE).round() if late else self._delay(dice)
        period, count = dice.uniform(1.8, 3.8), 2 + int(dice.seconds)
        each = (dice.uniform(0.01, 1, count) * dice.uniform(0.1, 0.55) * SAMPLE_RATE).round()
        speaking = dice.time % period < period - dice.uniform(0.6, 1.2)
        return far * speaking, each.gather(-1, (dice.time / period).long())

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
        if interrupts:
            gate = turns(dice, (0.25, 1), (0.6, 2.5)) * (dice.time > dice.uniform(0.5, 3))
        else:
            gate = self._perhaps_late(dice, at_once, 4, self.shares.late_talkers)
        near = self._in_a_room(dice, self._voice(dice, 6, self.shares.wordless_talkers), gate, 0.4)
        if dice.happens(self.shares.distant_talkers):
            return effects.reverberate(dice, near, dice.uniform(0.25, 0.9), dice.gain(-3, 11))
        return near

    @staticmethod
    def _returned(dice: Dice, near: Tensor, noise: Tensor) -> Tensor:
        """The talker in the far end: a headset's sidetone, or the echo of a far side that has no canceller."""
        seconds = torch.where(dice.chance(0.75), 0.001 * 60 ** dice.uniform(0, 1), dice.uniform(0.1, 0.7))
        sent = near + noise * dice.chance(0.5)
        sent = torch.where(dice.chance(0.5), effects.shape(sent, colour(dice, 129, 8)), sent)
        return delay(sent, seconds * SAMPLE_RATE) * dice.gain(-14, 3)

    def _as_looped_back(self, dice: Dice, far: Tensor) -> Tensor:
        """The reference may have hiss and clicks that were never played, and lack packets that were."""
        far = dice.plus(far, dice.chance(0.6), lambda: self._hiss(dice) * dice.gain(-65, -25))
        far = dice.plus(far, dice.chance(0.04), lambda: self._handling(dice))
        far = dice.event(self.shares.noisy_references, lambda: far + self._any_noise(dice) * dice.gain(-25, 0), far)
        if not dice.happens(self.shares.holes):
            return far
        packet = int(dice.rng.choice([160, 320, 320, 640]))
        lost = dice.uniform(0, 1, 1 + dice.samples // packet) < dice.uniform(0.01, 0.22)
        return far * ~lost.repeat_interleave(packet, -1)[:, : dice.samples]

    def _any_noise(self, dice: Dice) -> Tensor:
        return self._recorded_noise(dice) if self._noise and dice.happens(0.5) else self._hiss(dice)

    def _din(self, dice: Dice) -> Tensor:
        """Noise of unit power that competes with the talker: mostly recorded, and some of it for a while only."""
        kind = dice.rng.random()
        if kind < 0.26:
            return self._background(dice)
        if kind < 0.48 or not self._noise:
            return self._hiss(dice)
        noise = self._recorded_noise(dice)
        noise = dice.event(0.3, lambda: normalise(noise + self._recorded_noise(dice) * dice.gain(-10, 0)), noise)
        noise = dice.event(0.35, lambda: normalise(convolve(noise, dice.responses(self._rooms))), noise)
        return dice.event(0.2, lambda: noise * turns(dice, (0.3, 3), (0.5, 4)), noise)

    def _background(self, dice: Dice) -> Tensor:
        """A crowd, music or a machine, from across the room. The corpora's noise has little that is so like a voice."""
        kind, speech = dice.rng.random(), self._speech
        if kind < 0.3:  # enough voices that none stands out
            voices = normalise(plain_excerpts(dice, speech, speech.pick(dice.rng, 3), 1 << 16))
            shifts = dice.rng.integers(1 << 16, size=dice.rng.integers(3, 8)).tolist()
            sound = loop(torch.cat([voices.roll(shift, -1) for shift in shifts]).sum(0, keepdim=True), dice.samples)
        elif kind < 0.65 and self._music:
            sound = varied_excerpts(dice, self._music, self._music.pick_by_length(dice.rng, 1), spread_db=15)
        else:
            sound = effects.hum(dice)
        return normalise(convolve(sound, dice.responses(self._rooms)))

    def _loud_noise(self, dice: Dice) -> Tensor:
        """Real microphones have rumble as loud as the talker, and hiss that may rise to the top of the band."""
        hertz = torch.linspace(0, SAMPLE_RATE / 2, 1025, device=dice.device)
        rumble = 1 / (1 + (hertz / (25 * 8 ** dice.uniform(0, 1))) ** dice.uniform(1.2, 3))
        bump = torch.exp(-((hertz - dice.uniform(500, 8000)) / dice.uniform(200, 3000)).square())
        treble = (1 + dice.chance(0.6) * dice.gain(0, 20) * bump) * colour(dice, 1025, 8)
        low = normalise(rumble) * dice.chance(0.6) * dice.gain(-25, 10)
        steady = torch.hypot(low, normalise(treble) * dice.chance(0.6) * dice.gain(-40, -3))
        noise = self._any_noise(dice) * dice.gain(-40, -3)
        noise = dice.plus(noise, steady.any(-1), lambda: dice.noise(steady, 1 << 16) * rms(steady))
        depth, pace = dice.uniform(0, 0.6), dice.rng.uniform(0.5, 12)
        noise = dice.times(noise, dice.chance(0.3), lambda: 1 + depth * dice.wander(pace))
        return dice.times(noise, dice.chance(self.shares.quiet_rooms), lambda: dice.gain(-30, -5))
