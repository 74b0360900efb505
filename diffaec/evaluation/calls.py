"""The calls to score, from a folder, a Dataset or a batch of scenes, each with its scenario."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from diffaec.audio.excerpts import rate_of
from diffaec.config import SAMPLE_RATE
from diffaec.errors import FileError
from diffaec.scenes import calls as recorded
from diffaec.scenes.mixing import Scenes
from diffaec.scenes.recorded_scenes import signals_of

FAR_END_ONLY, DOUBLE_TALK, NEAR_END_ONLY = SCENARIOS = "farend_singletalk", "doubletalk", "nearend_singletalk"
FULL_BAND = 48000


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


@dataclass(frozen=True)
class CallSet:
    readers: Sequence[Callable[[], Call]]  # one at a time is held in memory
    skipped: Sequence[FileError] = ()
    folder: Path | None = None


def scenario_named(path: Path) -> str | None:
    """The last that a file's name or its folders' hold, however they join the words."""
    letters = "".join(filter(str.isalpha, str(path).lower()))
    place, scenario = max((letters.rfind(name.replace("_", "")), name) for name in SCENARIOS)
    return scenario if place >= 0 else None


def _with_scenario(call: Call) -> Call:
    """Where the talker is known, the signals say more than a name does."""
    if call.near is None:
        return call
    echo = call.echo if call.echo is not None else call.mic - call.near
    has_echo = call.far.any() and echo.any() and call.scenario != NEAR_END_ONLY
    return dataclasses.replace(
        call, scenario=FAR_END_ONLY if not call.near.any() else DOUBLE_TALK if has_echo else NEAR_END_ONLY
    )


def _read(call: recorded.Call, folder: Path, rate: int) -> Call:
    scenario = scenario_named(folder.resolve().name / call.mic.relative_to(folder))
    return _with_scenario(Call(str(call.mic), scenario, *call.read(rate=rate), rate))


def from_files(found: recorded.Calls, split: str | None = None, rate: int | None = None) -> CallSet:
    """By default at 48 kHz if all are real calls at that rate, and else at 16 kHz."""
    calls = found.with_splits().of(split) if split else found.calls
    if not calls:
        raise FileError(found.folder, f"has no calls in the {split} split")
    if rate is None:
        rate = FULL_BAND if all(not call.near and rate_of(call.mic) == FULL_BAND for call in calls) else SAMPLE_RATE
    return CallSet([partial(_read, call, found.folder, rate) for call in calls], found.skipped, found.folder)


def _item(items: Any, index: int) -> Call:
    item = items[index]
    echo = item.get("echo") if isinstance(item, dict) else None
    mic, far, near = signals_of(item)
    echo = None if echo is None else torch.as_tensor(echo).float().numpy(force=True).reshape(mic.shape)
    return _with_scenario(Call(str(index), None, mic, far, near, echo))


def call_set(calls: Any, split: str | None = None, rate: int | None = None) -> CallSet:
    if rate not in (None, SAMPLE_RATE, FULL_BAND):
        raise ValueError(f"calls are scored at {SAMPLE_RATE} or {FULL_BAND} Hz, got {rate!r}")
    if isinstance(calls, str | os.PathLike):
        return from_files(recorded.find_calls(calls), split, rate)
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
