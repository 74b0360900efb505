"""The calls to score, from a folder, a Dataset or a batch of scenes, each with its scenario."""

import dataclasses
import os
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from diffaec.audio.excerpts import rate_of
from diffaec.config import SAMPLE_RATE
from diffaec.corpora import calls as recorded
from diffaec.corpora.calls import DOUBLE_TALK, FAR_END_ONLY, NEAR_END_ONLY
from diffaec.errors import FileError
from diffaec.scenes.mixing import Scenes
from diffaec.scenes.recorded_scenes import all_signals_of, signals_of
from diffaec.training import digest

FULL_BAND = 48000
DITHER_POWER = 1e-8  # -80 dB full scale
TRAINED_ON = "a model was trained on this call, so it is not scored"


@dataclass(frozen=True)
class Call:
    """Its signals are (time,), and equally long."""

    name: str
    scenario: str | None
    mic: np.ndarray
    far: np.ndarray
    near: np.ndarray | None = None
    echo: np.ndarray | None = None
    rate: int = SAMPLE_RATE
    side: np.ndarray | None = None  # of a stereo far end, whose left and right are far + side and far - side
    microphones: np.ndarray | None = None  # (microphones, time) if there are several; `mic` is the first

    def played(self, channels: int) -> np.ndarray:
        """The far end (time,), or (2, time)."""
        side = 0 if self.side is None else self.side
        return self.far if channels == 1 else np.stack([self.far + side, self.far - side])

    def cut(self, start: int, samples: int) -> "Call":
        part = np.s_[..., start : start + samples]
        signals = {name: value[part] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return dataclasses.replace(self, **signals)  # type: ignore[arg-type]


@dataclass(frozen=True)
class CallSet:
    readers: Sequence[Callable[[], Call]]  # one at a time is held in memory
    skipped: Sequence[FileError] = ()
    folder: Path | None = None
    warnings: Sequence[FileError] = ()


def _with_scenario(call: Call) -> Call:
    """Where the talker is known, the signals say more than a name does."""
    if call.near is None:
        return call

    def sounds(signal: np.ndarray) -> bool:
        """Dither does not. But in a very quiet recording, what matters to the microphone does."""
        return bool(np.square(signal).mean() > min(DITHER_POWER, np.square(call.mic).mean() / 100))

    echo = call.echo if call.echo is not None else call.mic - call.near
    has_echo = sounds(call.far) and sounds(echo) and call.scenario != NEAR_END_ONLY
    return dataclasses.replace(
        call, scenario=FAR_END_ONLY if not sounds(call.near) else DOUBLE_TALK if has_echo else NEAR_END_ONLY
    )


def _read(call: recorded.Call, rate: int) -> Call:
    mic, (far, *side), near, echo = call.read(rate=rate, stereo=True)
    return _with_scenario(Call(str(call.mic), call.scenario, mic, far, near, echo, rate, *side))


def from_files(
    found: recorded.Calls,
    split: str | None = None,
    rate: int | None = None,
    trained_on: Collection[tuple[str, str]] = (),
) -> CallSet:
    """By default at 48 kHz if all are real calls at that rate, and else at 16 kHz.

    A call is left out if a true signal has another length, or its microphone's name and digest were `trained_on`.
    """
    calls = found.with_splits().of(split) if split else found.calls
    if not calls:
        raise FileError(found.folder, f"has no calls in the {split} split")
    if rate is None:
        rate = FULL_BAND if all(not call.near and rate_of(call.mic) == FULL_BAND for call in calls) else SAMPLE_RATE
    uneven = {error.path: error for error in found.uneven}
    readers, skipped, warnings = [], list(found.skipped), []
    heard = {content for _, content in trained_on}
    for call in calls:
        content = digest.of_file(call.mic) if heard else ""
        if (call.mic.name, content) in trained_on:
            skipped.append(FileError(call.mic, TRAINED_ON))
        elif errors := [uneven[path] for path in (call.near, call.echo) if path in uneven]:
            skipped += errors
        else:
            readers.append(partial(_read, call, rate))
            warnings += [uneven[call.far]] if call.far in uneven else []
            warnings += [FileError(call.mic, "is a copy of a training call of another name")] * (content in heard)
    return CallSet(readers, skipped, found.folder, warnings)


def _item(items: Any, index: int) -> Call:
    item = items[index]
    (mic, far, near), has_echo = all_signals_of(item), isinstance(item, dict) and item.get("echo") is not None
    echo = signals_of(item | {"mic": item["echo"]})[0] if has_echo else None
    first, microphones = (mic[0], mic) if mic.ndim > 1 else (mic, None)
    return _with_scenario(Call(str(index), None, first, far, near, echo, microphones=microphones))


def call_set(
    calls: Any, split: str | None = None, rate: int | None = None, trained_on: Collection[tuple[str, str]] = ()
) -> CallSet:
    if rate not in (None, SAMPLE_RATE, FULL_BAND):
        raise ValueError(f"calls are scored at {SAMPLE_RATE} or {FULL_BAND} Hz, got {rate!r}")
    if isinstance(calls, str | os.PathLike):
        return from_files(recorded.find_calls(calls), split, rate, trained_on)
    if isinstance(calls, CallSet):
        return calls
    if split or rate == FULL_BAND:
        raise ValueError("only a folder of calls has splits, or a rate of 48 kHz")
    if isinstance(calls, Scenes):
        calls = [dict(zip(Scenes._fields, signals, strict=True)) for signals in zip(*calls, strict=True)]
    if not (hasattr(calls, "__len__") and hasattr(calls, "__getitem__") and len(calls)):
        raise ValueError(
            f"expected a folder, scenes, or a Dataset with some (mic, far, near); got {type(calls).__name__}"
        )
    return CallSet([partial(_item, calls, index) for index in range(len(calls))])
