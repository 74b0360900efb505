"""The mixer of scenes like calls on real laptops and phones. `table.py` holds its effects."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Corpus
from diffaec.scenes import effects, sounds
from diffaec.scenes.draft import Draft, Effect, Parts, Sounds
from diffaec.scenes.mixing import Dice, Scenes, convolve, delay, normalise, rms, turns
from diffaec.scenes.playback_loop import play_back
from diffaec.scenes.table import EFFECTS, PRESETS, check_shares


@dataclass
class DeviceScenes:
    """Calls on simulated devices, with delay, drift, distortion and noise. docs/scenes.md lists the effects.

    `near` is the talker alone, without the noise of the voice's own recording.

    Attributes:
        shares: how often effects happen, by their names, where that differs from the preset `device`.
    """

    corpus: Corpus
    shares: Mapping[str, float] = field(default_factory=dict)
    preset: ClassVar[str] = "device"

    def __post_init__(self) -> None:
        check_shares(self.shares)
        self._added: dict[str, Effect] = {}
        corpus = self.corpus
        rooms = [response[: SAMPLE_RATE * 2 // 3] for response in corpus.rooms.within(0, 1.3)]
        noise, music = corpus.noise, corpus.music
        voices = corpus.voices if self.effects()["other_voices"].share else None
        self._sounds = Sounds(corpus.speech.clean, rooms, voices and voices.clean, noise, music)

    def effects(self) -> dict[str, Effect]:
        """The table, with this source's shares."""
        shares = PRESETS[self.preset] | dict(self.shares)
        return {name: row._replace(share=shares.get(name, row.share)) for name, row in EFFECTS.items()} | self._added

    def add(self, name: str, effect: Effect) -> None:
        """A row for this source alone, after the others."""
        self._added[name] = effect

    def __call__(self, dice: Dice) -> Scenes:
        # Alone, a scene pays only for its own effects, and its signals stay in the processor's cache. A GPU could not
        # be asked what was drawn without waiting, so only the result is uploaded.
        table = self.effects()
        scenes = [mix(Draft(dice, self._sounds, table)) for _ in range(dice.count)]
        return Scenes(*(torch.cat(signals).to(dice.device) for signals in zip(*scenes, strict=True)))


class WildScenes(DeviceScenes):
    """The preset `wild`: more kinds of voices, louder noise, and faults such as wandering delays and lost packets."""

    preset = "wild"


class HardScenes(WildScenes):
    """The preset `hard`: `wild` with more of its difficult cases, and loudspeakers that rattle."""

    preset = "hard"


def mix(draft: Draft) -> Scenes:
    _plan(draft)
    near = draft.silence() if draft.far_only or draft.has("empty_rooms") else _talker(draft)
    mic_limit = None
    if draft.played_back:
        far, echo, mic_limit = play_back(draft, near, draft.room())
    else:
        far = draft.silence() if draft.near_only else _far_end(draft)
        echo = draft.silence() if draft.echoless else _echo(draft, far)
    return _record(draft, draft.through("call", Parts(far, near, echo, _noise(draft))), mic_limit)


def _plan(draft: Draft) -> None:
    kind, table = draft.rng.random(), draft.effects
    draft.far_only, draft.near_only = kind < table["far_only"].share, kind > 1 - table["near_only"].share
    draft.echoless = draft.near_only or kind > 1 - table["without_echo"].share
    draft.at_once = draft.has("headsets_at_once") or draft.has("others_at_once")
    draft.interrupts = draft.has("interruptions")
    draft.plain = draft.happens(0.65) if draft.interrupts else draft.has("plain_devices")
    if draft.has("played_back"):
        draft.played_back, draft.at_once, draft.plain = True, draft.happens(0.6), draft.happens(0.85)


def _talker(draft: Draft) -> Tensor:
    if draft.interrupts:
        gate = turns(draft, (0.25, 1), (0.6, 2.5)) * (draft.time > draft.uniform(0.5, 3))
    else:
        gate = sounds.activity(draft, 4)
    dry = draft.through("near voice", sounds.voice(draft, 6))
    near = dry * draft.through("near gate", gate) * (1 + 0.5 * draft.wander(0.5)) / rms(dry)
    if draft.happens(0.6):  # the other voices keep the room in which they were recorded
        room = effects.bring_closer(draft.room(), draft.gain(-22, 0) * draft.chance(0.75))
        high = torch.where(draft.chance(0.15), draft.uniform(3500, 8000), 9000)
        heard = convolve(near, effects.with_transducer(draft, room, 30 * 10 ** draft.uniform(0, 1), high))
        near = normalise(heard) * rms(near)
    return draft.through("talker", near)


def _far_end(draft: Draft) -> Tensor:
    seconds = draft.uniform(0, 1) if draft.happens(0.2) else 0.14 * draft.uniform(0, 1) ** 1.5
    draft.delay = draft.through("delay", seconds)
    voice = draft.through("far voice", sounds.voice(draft, 10))
    gate = draft.through("far gate", sounds.activity(draft, 1.2))
    return draft.through("far end", voice * gate * (1 + 0.5 * draft.wander(0.5)))


def _echo(draft: Draft, far: Tensor) -> Tensor:
    sound, closeness = draft.through("loudspeaker", far), draft.gain(-20, 3)
    low, high = 60 * 12 ** draft.uniform(0, 1), torch.where(draft.chance(0.25), draft.uniform(3500, 8000), 9000)

    def through_a_room() -> Tensor:
        room = effects.bring_closer(draft.room(), closeness)
        return normalise(convolve(sound, effects.with_transducer(draft, room, low, high, 0.15))) * rms(far)

    draft.another_echo = through_a_room
    echo = delay(draft.through("echo path", through_a_room()), (draft.delay * SAMPLE_RATE).round())
    del draft.another_echo  # it holds the draft, whose signals would wait for the garbage collector
    gain = draft.gain(*((8, 27) if draft.interrupts else (-25, 25) if draft.happens(0.2) else (-8, 13)))
    return draft.through("echo", echo * draft.through("echo gain", gain))


def _noise(draft: Draft) -> Tensor:
    if draft.happens(0.07):
        return draft.through("noise", draft.silence())
    steady = draft.through("steady noise", sounds.any_noise(draft) * draft.gain(-40, -3))
    return draft.through("noise", steady * draft.gain(-35, -15) if draft.plain and draft.happens(0.7) else steady)


def _record(draft: Draft, parts: Parts, mic_limit: float | None) -> Scenes:
    draft.heard = parts.mic
    gain = draft.through("gain", draft.gain(-38, -22))
    far = draft.through("reference", parts.far) * draft.gain(-34, -20)
    parts = draft.through("recording", parts._replace(far=far).with_gain(gain))
    total = parts.mic
    mic = total if mic_limit is None else total.clamp(-mic_limit * gain.amax(), mic_limit * gain.amax())
    mic = draft.through("microphone", mic)
    # What clipping takes off counts as echo, since the canceller's estimate allows for it.
    return Scenes(mic, parts.far, parts.near, parts.echo + mic - total, parts.noise)
