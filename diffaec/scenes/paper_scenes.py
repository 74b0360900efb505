"""The scenes of the paper's experiment, and looser kinds for training on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Corpus
from diffaec.scenes.mixing import Dice, Scenes, convolve, delay, normalise, plain_excerpts, rms, turns, varied_excerpts

T60_RANGE = (0.12, 0.78)
CHANGE_RANGE = (0.45, 0.55)  # of the scene's length: 7.2 to 8.8 s of 16
SPEECH_LEVEL = 0.05


@dataclass
class PaperScenes:
    """Both ends talk throughout, and near the middle the room and both talkers are drawn anew.

    Attributes:
        vary_voices: change each excerpt's speed and colour.
        loose_share: this share of scenes gets what the paper's lack: single talk, turns, other levels,
            more noise and a short delay.
    """

    corpus: Corpus
    vary_voices: bool = False
    loose_share: float = 0.0

    def __post_init__(self) -> None:
        self._rooms = self.corpus.rooms.within(*T60_RANGE)

    def __call__(self, dice: Dice) -> Scenes:
        return self.with_change_times(dice)[0]

    def with_change_times(self, dice: Dice) -> tuple[Scenes, Tensor]:
        """The scenes, and the time (scenes, 1) in seconds at which each one's echo path changes."""
        change = dice.uniform(*CHANGE_RANGE) * dice.seconds
        after = dice.time >= change
        speakers = np.array([self.corpus.speech.pick(dice.rng, 4) for _ in range(dice.count)])
        far = self._two_talkers(dice, speakers[:, :2], after)
        near = self._two_talkers(dice, speakers[:, 2:], after)
        loose = dice.chance(self.loose_share)
        far_gate, near_gate = (torch.where(loose, gate, 1) for gate in self._activity(dice))

        second, first = (convolve(far * far_gate, dice.responses(self._rooms)) for _ in range(2))
        echo = torch.where(after, second, first)
        level = torch.where(loose, rms(far), rms(echo))
        near = normalise(near) * near_gate * level * dice.gain(-10, 10)
        noise = dice.white() * level * dice.gain(-35, -30)
        far = far * far_gate
        if self.loose_share:
            far, near, echo, noise = self._loosen(dice, loose, level, Scenes(near, far, near, echo, noise))
        return Scenes(near + echo + noise, far, near, echo, noise), change

    def _two_talkers(self, dice: Dice, speakers: np.ndarray, after: Tensor) -> Tensor:
        excerpts = varied_excerpts if self.vary_voices else plain_excerpts
        longest = min(dice.samples, int(CHANGE_RANGE[1] * dice.samples) + 2)
        first, second = (excerpts(dice, self.corpus.speech, column, longest) for column in speakers.T.tolist())
        rest = dice.samples - longest
        return torch.where(after, F.pad(second, (rest, 0)), F.pad(first, (0, rest)))

    @staticmethod
    def _activity(dice: Dice) -> tuple[Tensor, Tensor]:
        kind = dice.uniform(0, 1)
        far_only, near_only = kind < 0.25, kind > 0.85
        far = torch.where(dice.chance(0.4), 1, turns(dice, (1, 6), (0.5, 4)))
        near = torch.where(near_only, 1, turns(dice, (1, 6), (0.5, 4)))
        return far * ~near_only, near * ~far_only

    @staticmethod
    def _loosen(dice: Dice, loose: Tensor, level: Tensor, scenes: Scenes) -> tuple[Tensor, ...]:
        def sometimes(value: Tensor, otherwise: float) -> Tensor:
            return torch.where(loose, value, otherwise)

        both = sometimes(dice.gain(-18, 10), 1)
        mic_gain = both * sometimes(dice.gain(-12, 10), 1)
        hiss = dice.white() * level * sometimes(dice.gain(-65, -30) * dice.chance(0.7), 0)
        echo = delay(scenes.echo, sometimes(dice.uniform(0, 0.06 * SAMPLE_RATE), 0))
        noise = scenes.noise * sometimes(dice.gain(-20, 10), 1)
        return (scenes.far + hiss) * both, scenes.near * mic_gain, echo * mic_gain, noise * mic_gain


@dataclass
class VariedPaperScenes(PaperScenes):
    """`PaperScenes` with more voices, and with all that the paper leaves open drawn at random.

    In `PaperScenes` the echo is as loud as the far end, and every talker is cut off just as the room changes.
    A network comes to rely on such things.
    """

    vary_voices: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._other_voices = self.corpus.voices

    def with_change_times(self, dice: Dice) -> tuple[Scenes, Tensor]:
        change = dice.uniform(0.3, 0.7) * dice.seconds
        after, loose = dice.time >= change, dice.chance(self.loose_share)
        turn = torch.where(dice.chance(0.6), change, dice.uniform(0.3, 0.7) * dice.seconds)
        far, near = (self._taking_over(dice, turn) * torch.where(loose, gate, 1) for gate in self._activity(dice))

        def drawn_anew(values: Callable[[], Tensor]) -> Tensor:
            return torch.where(after & dice.chance(0.6), values(), values())

        gain = dice.gain(-4, 8) * drawn_anew(lambda: dice.gain(-3, 5))
        second, first = (convolve(far, dice.responses(self._rooms)) for _ in range(2))
        echo = gain * torch.where(after, second, first)
        level = gain * torch.where(loose, SPEECH_LEVEL, rms(echo / gain))
        reach = torch.where(dice.chance(0.2), 1.6, 1)
        near = near / SPEECH_LEVEL * level * drawn_anew(lambda: dice.gain(-10, 10) ** reach)
        noise, both = dice.white() * level * dice.gain(-35, -30), dice.gain(-9, 5)
        parts = Scenes(near, far * both, near * both, echo * both, noise * both)
        far, near, echo, noise = self._loosen(dice, loose, level * both, parts)
        return Scenes(near + echo + noise, far, near, echo, noise), change

    def _taking_over(self, dice: Dice, turn: Tensor) -> Tensor:
        """One talker until `turn` (scenes, 1), and another from then on. Each may begin with a breath's pause."""
        longest, pause = min(dice.samples, int(0.7 * dice.samples) + 2), dice.chance(0.5) * dice.uniform(0, 0.6)
        first, second = self._talker(dice, longest), self._talker(dice, longest)
        rest, after = dice.samples - longest, dice.time >= turn
        both = torch.where(after, F.pad(second, (rest, 0)), F.pad(first, (0, rest)))
        return both * torch.where(dice.time - turn * after < pause, dice.gain(-50, -25), 1)

    def _talker(self, dice: Dice, samples: int) -> Tensor:
        speakers, groups = self.corpus.speech, self.corpus.speech.pick(dice.rng, dice.count)
        if self._other_voices and dice.rng.random() < 0.45:
            speakers, groups = self._other_voices, self._other_voices.pick_by_length(dice.rng, dice.count)
        excerpts = varied_excerpts if self.vary_voices and dice.rng.random() < 0.7 else plain_excerpts
        return SPEECH_LEVEL * normalise(excerpts(dice, speakers, groups, samples)) * dice.gain(-3, 3)
