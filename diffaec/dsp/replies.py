"""Devices that begin each reply with another delay.

Until that delay is found, the reply's echo cannot be told from a talker. So once a call has shown this habit, the
first moments of each reply are muted, unless the talker was speaking already. No network learns that from
gradients that reach back half a second.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.dsp.delay import DelayState
from diffaec.dsp.framing import hold_peak

FAR_MEMORY = 0.999  # 16 s
QUIET, LOUD = 3e-5, 1e-2  # shares of the far end's peak power
PAUSE_BLOCKS = 25
SURE = 8.0  # a delay's score that chance does not reach
HABIT_MEMORY, HABIT = 0.75, 0.7  # one change counts for the next two replies, and several for four
BUSY_MEMORY, BUSY = 0.87, 0.005  # the talker counts as speaking for half a second after a word
HELD_BLOCKS = 30  # beyond the old delay, unless the new one is found sooner
SOFT_PACE = 0.35  # a block that is not loud counts for so much: it says little about the delay


class ReplyState(NamedTuple):
    """Each is (..., 1)."""

    level: Tensor  # a fading peak of the far end's power
    quiet: Tensor  # blocks since it last played
    age: Tensor  # of this reply, in blocks
    score: Tensor  # the highest of the delay in use, in this reply
    last: Tensor  # the last sure delay plus one, or zero
    habit: Tensor  # a fading count of the replies whose delay was new
    busy: Tensor  # a fading peak of `kept`, up to this reply's start


def initial_replies(zero: Tensor) -> ReplyState:
    return ReplyState(*[zero.unsqueeze(-1)] * len(ReplyState._fields))


def watch(state: ReplyState, tracker: DelayState, moved: Tensor, kept: Tensor) -> tuple[Tensor, ReplyState]:
    """Take in the tracker's newest block. Returns the result's gain (..., 1): 1, or 0 while a reply is held back.

    `kept` (..., 1) is the power that the mask has lately let through, over the microphone's peak.
    """
    far_power = tracker.far_blocks[..., 0, :].detach().square().mean(-1, keepdim=True)
    level = hold_peak(state.level, far_power, FAR_MEMORY)
    quiet = torch.where(far_power <= QUIET * level, (state.quiet + 1).clamp_max(PAUSE_BLOCKS + 1), 0)
    score = torch.maximum(state.score, tracker.scores[..., :1].detach())

    ended = quiet == PAUSE_BLOCKS
    sure = ended & (score > SURE)
    changed = sure & (state.last > 0) & ((tracker.peak + 1 - state.last).abs() > 1)
    habit = torch.where(ended, (HABIT_MEMORY * state.habit + changed.to(level.dtype)).clamp_max(2), state.habit)

    playing, never = quiet < PAUSE_BLOCKS, HELD_BLOCKS + tracker.chance.shape[-1]
    age = torch.where(far_power > LOUD * level, state.age + 1, state.age + SOFT_PACE)
    age = torch.where(moved != 0, never, age.clamp_max(never)) * playing
    busy = torch.where(playing, state.busy, hold_peak(state.busy * ~ended, kept.detach(), BUSY_MEMORY))
    held = playing & (habit > HABIT) & (busy < BUSY) & (age < HELD_BLOCKS + tracker.peak)
    last = torch.where(sure, tracker.peak + 1, state.last)
    return (~held).to(level.dtype), ReplyState(level, quiet, age, score * playing, last, habit, busy)
