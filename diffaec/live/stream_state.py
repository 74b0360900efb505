"""A stream's state as it is stored, and the checks and the migration with which it is read."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from diffaec.config import SAMPLE_RATE
from diffaec.layout import fit_state
from diffaec.live import lateness
from diffaec.live.engine import Arrays
from diffaec.live.settings import Settings
from diffaec.storage.tensor_file import TensorFile, version_problem

STATE_FILE = TensorFile("stream state", 3)
COMMON = ("taken", "surplus", "phase")  # counts that are the same for all calls of a batch


def _wiring(settings: Settings) -> list[int]:
    return [settings.rate, settings.far_rate, settings.hold - settings.far_delay]


def empty() -> Arrays:
    """Of a stream that has not begun."""
    return {"format_version": np.array(STATE_FILE.version)}


def pack(settings: Settings, batch: tuple[int, ...], lines: Arrays, state: Arrays) -> Arrays:
    saved = empty() | {"batch": np.array(batch, np.int64), "wiring": np.array(_wiring(settings))}
    return saved | {f"lines.{name}": x for name, x in lines.items()} | {f"state.{name}": x for name, x in state.items()}


def _from_version_1(saved: Mapping[str, Any], cold: Arrays) -> dict[str, Any]:
    """It had one gain for all above 8 kHz, so the bands there begin to learn their echo now."""
    old = {name: np.asarray(array) for name, array in saved.items()}
    rate, taken = np.resize(old.get("rate", (SAMPLE_RATE, 0)), 2)
    waiting, tails = old["waiting"], old["tails"]
    lines = {name: line.repeat(len(waiting), 0) for name, line in cold.items()}
    lines |= {"waiting": waiting[:, None], "inputs": np.hstack([*tails[:2]]), "made": tails[2]}
    lines |= {"taken": lines["taken"] + taken, "hold": old.get("history.hold", waiting[:, None][:, :0])}
    if "history.down" in old and "up" in lines:
        lower = old["history.top" if "history.top" in old else "history.up"][0]
        lines |= {"down": np.hstack([*old["history.down"]]), "up": lower[:, -lines["up"].shape[-1] :]}
    if "history.whole" in old and "ahead" in lines:
        mic = old["history.whole"][:, -lines["ahead"].shape[-1] // 2 :]
        lines["ahead"] = np.hstack([mic, 0 * mic])
    wiring = np.array([rate, rate, lines["hold"].shape[-1]])
    return old | {"wiring": wiring} | {f"lines.{name}": line for name, line in lines.items()}


def _from_version_2(saved: Mapping[str, Any], cold: Arrays) -> dict[str, Any]:
    """Its hold never grew, and it did not look for a late far end."""
    added = (name for name in cold if name in ("held", "held_mic", "quiet") or name.startswith("lateness."))
    return {f"lines.{name}": cold[name].repeat(len(saved["lines.waiting"]), 0) for name in added} | dict(saved)


def _check_counts(lines: Arrays, settings: Settings) -> None:
    ends = {"waiting": settings.block, "taken": settings.rate, "surplus": settings.slack + 1}
    ends |= lateness.COUNTS | {"held": lines["held_mic"].shape[-1] + 1 if len(lines["held"]) == 1 else 1}
    for name, end in (ends | ({"phase": lines["higher"].shape[-1]} if "phase" in lines else {})).items():
        counts, least = lines[name], -settings.slack * (name == "surplus")
        is_common = name not in COMMON or (counts == counts[0]).all()
        if counts.min() < least or counts.max() >= end or (counts % 1).any() or not is_common:
            raise ValueError(f"the state is damaged: its count of {name} samples is out of range")


def unpack(
    saved: Mapping[str, Any], settings: Settings, cold_lines: Arrays, cold_state: Arrays
) -> tuple[tuple[int, ...], Arrays, Arrays] | None:
    """The batch shape, the lines and the engine's state, given those of one cold call. None for an `empty` one."""
    version = np.ravel(saved.get("format_version", ()))
    if version.shape != (1,) or not version[0] >= 1:
        raise ValueError("the state has no format_version, so it is not a stream's")
    if problem := version_problem(int(version[0]), STATE_FILE.version):
        raise ValueError(f"the state {problem}")
    if len(saved) == 1:
        return None
    try:
        saved = _from_version_1(saved, cold_lines) if version[0] == 1 else saved
        saved = _from_version_2(saved, cold_lines) if version[0] <= 2 else saved
        rate, far_rate, hold = map(int, saved["wiring"])
        batch, calls = tuple(map(int, np.ravel(saved["batch"]))), len(saved["lines.waiting"])
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"the state is damaged: {error!r}") from error
    if [rate, far_rate, hold] != _wiring(settings):
        far_end = f", with a far end at {far_rate} Hz," * (far_rate != rate or far_rate != settings.far_rate)
        raise ValueError(f"the state is of a stream at {rate} Hz{far_end} that holds the microphone by {hold} samples")
    if min(batch, default=1) < 1 or calls != math.prod(batch):
        raise ValueError(f"the state is damaged: its count of calls does not fit the batch shape {batch}")
    lines = {name: np.asarray(saved.get(f"lines.{name}", ()), cold.dtype) for name, cold in cold_lines.items()}
    for name, line in lines.items():
        if line.shape != (shape := (calls, cold_lines[name].shape[-1])):
            raise ValueError(f"the state is of another model: expected lines.{name} of shape {shape}")
        if not np.isfinite(line).all():
            raise ValueError(f"the state is damaged: lines.{name} holds NaN")
    _check_counts(lines, settings)
    if settings.hold_ms is not None and lines["held"].any():
        raise ValueError("the state is of a stream that chose its own hold, so leave hold_ms out")
    state = {name.removeprefix("state."): array for name, array in saved.items() if name.startswith("state.")}
    return batch, lines, fit_state(state, {name: cold.repeat(calls, 0) for name, cold in cold_state.items()})
