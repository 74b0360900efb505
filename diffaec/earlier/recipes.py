"""Recipes of format 1: their models' defaults, the shipped recipes that they extend, and a target with noise in it."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch

from diffaec.config import SAMPLE_RATE
from diffaec.earlier.configs import FIRST_DEFAULTS
from diffaec.scenes.draft import Draft, Effect, Parts
from diffaec.scenes.effects import shape
from diffaec.scenes.mixing import rms

FOLDER = Path(__file__).with_name("recipe_files")
# The amplitude of the noise that counts as the talker's, and the share of the target's rumble that stays in it.
TARGET_SHARES = {"harmless_noise": 0.0, "harmless_without_echo": 0.0, "rumble_kept": 1.0}
RUMBLE_HERTZ = 70


def with_first_defaults(values: dict[str, Any]) -> dict[str, Any]:
    """A recipe's keys, in which a new device model names each field, as it was when format 1 left it out."""
    try:
        first, *later = values.get("stages") or [{}]
        model = values.get("model", {}) | first.get("model", {})
    except (TypeError, AttributeError):
        return values  # `Recipe` names the fault
    if (values | first).get("start") or model.get("architecture") != "device":
        return values
    whole = {"model": FIRST_DEFAULTS | model}
    return values | ({"stages": [first | whole, *later]} if values.get("stages") else whole)


def _keep_noise(shares: Mapping[str, float], draft: Draft, parts: Parts) -> Parts:
    harmless = max(shares["harmless_noise"], shares["harmless_without_echo"] * draft.echoless)
    kept = parts.noise * (harmless / rms(parts.noise)).clamp_max(1)
    low_pass = torch.sigmoid((RUMBLE_HERTZ - torch.linspace(0, SAMPLE_RATE / 2, 1025)) / 7)[None]
    kept = kept - (1 - shares["rumble_kept"]) * shape(parts.near + kept, low_pass)
    return parts._replace(near=parts.near + kept, noise=parts.noise - kept)


def noise_in_target(shares: Mapping[str, float]) -> Effect:
    return Effect(1, "call", partial(_keep_noise, TARGET_SHARES | dict(shares)))
