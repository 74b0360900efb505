"""A second loudspeaker, whose echo comes at a delay of its own.

The filter's last partitions usually hold the room's late reverberation. When the far end is coherent with the
microphone at a second lag, and the first stays so too, they are moved there.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp import delay
from diffaec.dsp.coherence import CHANCE_MARGIN
from diffaec.dsp.framing import power, rfft, spread
from diffaec.dsp.kalman import FilterState, with_far_end_at

BEFORE, AFTER = 3, 6  # the least blocks between the first echo and a second, on either side
RISE = 1.5  # a second echo scores this many times what the lags just before it do, where reverberation only falls
SURE = 4.0  # a score, beyond that
GONE = 1.5  # a score that is no echo's
PATIENCE = 40  # blocks in a row; after a jump of the delay, the first echo moves sooner


class SecondState(NamedTuple):
    """Each is (..., 1)."""

    place: Tensor  # the second echo's lag plus one, or zero if there is none
    streak: Tensor  # for how many blocks another place has been better


def initial_second(zero: Tensor) -> SecondState:
    return SecondState(zero.unsqueeze(-1), zero.unsqueeze(-1))


def _first_partition(config: DeviceConfig) -> int:
    """Of those that may move to a second echo."""
    return config.partitions - config.second_partitions


def _lags(like: Tensor, count: int) -> Tensor:
    return torch.arange(count, dtype=like.dtype, device=like.device)


def _is_apart(lags: Tensor, peak: Tensor) -> Tensor:
    return (lags <= peak - BEFORE) | (lags >= peak + AFTER)


def blocks_behind(state: SecondState, lead: int) -> Tensor:
    """By how many blocks (..., 1) the far end is delayed for the second echo, if there is one."""
    return (state.place - 1 - lead).clamp_min(0)


def set_aside(state: SecondState, evidence: delay.Evidence, peak: Tensor) -> delay.Evidence:
    """Keep the second echo from taking the place of the first, at `peak` (..., 1), while that is heard."""
    scores = evidence.scores
    nearby = ((_lags(scores, scores.shape[-1]) + 1 - state.place).abs() < BEFORE) & (state.place > 0)
    return evidence._replace(scores=scores * ~(nearby & (scores.gather(-1, peak.long()) > CHANCE_MARGIN)))


def _choose(state: SecondState, coherences: Tensor, peak: Tensor, moved: Tensor) -> SecondState:
    earlier = torch.maximum(*(F.pad(coherences, (gap, 0))[..., : coherences.shape[-1]] for gap in (2, 3)))
    prominence = (coherences - RISE * earlier) * _is_apart(_lags(coherences, coherences.shape[-1]), peak)
    present = coherences.gather(-1, (state.place - 1).clamp_min(0).long()) * (state.place > 0)
    found = prominence.amax(-1, keepdim=True) > (delay.MARGIN * present).clamp_min(SURE)
    rival = prominence.argmax(-1, keepdim=True).to(peak.dtype) + 1
    wanted = torch.where(found, rival, state.place * (present > GONE))
    first_is_heard = (coherences.gather(-1, peak.long()) > SURE) & (moved == 0)
    streak = (state.streak + 1) * (first_is_heard & ((wanted - state.place).abs() > (state.place > 0) * 1.0))
    place = torch.where(streak >= PATIENCE, wanted, state.place)
    return SecondState(place * _is_apart(place - 1, peak), streak * (streak < PATIENCE))


def stay(
    state: SecondState, followed: FilterState, before: FilterState, moved: Tensor, config: DeviceConfig
) -> FilterState:
    """Undo `delay.follow` for the partitions of a second echo, which has not moved with the first."""
    rows, first = _lags(moved, before.far.shape[-2]), _first_partition(config)
    own = (((rows >= first) & (rows < config.partitions)) & (state.place > 0)).to(moved.dtype).unsqueeze(-1)
    strayed = (((rows < first) & (rows + moved >= first)) & (state.place > 0)).to(moved.dtype).unsqueeze(-1)
    far, weights = (old * own + new * (1 - own - strayed) for old, new in zip(before[:2], followed[:2], strict=True))
    return followed._replace(far=far, weights=weights)


def hear(
    state: SecondState, heard: FilterState, aligned: delay.Alignment, tracker: delay.DelayState, config: DeviceConfig
) -> tuple[FilterState, SecondState]:
    """Choose the second echo's lag, and begin its partitions with the far end as delayed for it."""
    after = _choose(state, aligned.coherences.detach(), tracker.peak, aligned.moved)
    count, first = config.second_partitions, _first_partition(config)
    apart, changed = (flag.to(after.place.dtype) for flag in (after.place > 0, after.place != state.place))

    def moved_to(values: Tensor, new: Tensor) -> Tensor:
        own = values[..., first : first + count, :] * spread(1 - changed) + new * spread(changed * apart)
        return torch.cat([values[..., :first, :], own, values[..., first + count :, :]], -2)

    # A new echo is taken to be about as strong as the first. Until it is learnt, it would pass for a talker.
    prior = power(heard.weights[..., :count, :]) + heard.uncertainty[..., :count, :]
    weights, uncertainty = (
        moved_to(heard.weights, heard.weights[..., :count, :] * 0),
        moved_to(heard.uncertainty, prior),
    )
    frame = delay.frames_at(tracker.far_blocks, blocks_behind(after, config.lead))[..., 0, :] * aligned.credit
    newest = rfft(frame) * apart + heard.far[..., first, :] * (1 - apart)
    return with_far_end_at(FilterState(heard.far, weights, uncertainty), first, newest), after


def add_powers(state: SecondState, far_powers: Tensor, heard: FilterState, config: DeviceConfig) -> Tensor:
    """Add the far end as delayed for a second echo to both powers (..., 2, bins). Those have a window, which halves."""
    first = _first_partition(config) + config.lead - 1
    return far_powers + power(heard.far[..., first : first + 2, :]) / 2 * (state.place > 0).unsqueeze(-1)


def share_uncertainty(state: SecondState, profile: Tensor, config: DeviceConfig) -> Tensor:
    """A second echo decays as the first does, so its partitions take the start of `profile` (partitions, 1)."""
    count = config.second_partitions
    anew = torch.cat([profile[: _first_partition(config)], profile[:count], profile[config.partitions :]])
    return torch.where(state.place.unsqueeze(-1) > 0, anew, profile)


def place_partitions(state: SecondState, lags: Tensor, config: DeviceConfig) -> Tensor:
    """The lag (..., partitions), in blocks, at which each partition's taps begin."""
    rows = _lags(lags, config.partitions) - _first_partition(config)
    return torch.where((rows >= 0) & (state.place > 0), blocks_behind(state, config.lead) + rows, lags)
