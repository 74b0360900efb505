"""The token network's weights for another config, as a start for training."""

import torch
import torch.nn.functional as F
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.layout import Sizes
from diffaec.networks.token_network import BIN_OUTPUTS, ECHO_PHASORS

Weights = dict[str, Tensor]
EARLIER = 0.93  # the profile of a new partition ahead of the others, over the next one's. Less locks early echoes out


def _resampling(count: int, new_count: int) -> Tensor:
    """(new_count, count): each new token as the mean of those that cover its part of the band."""
    return F.adaptive_avg_pool1d(torch.eye(count).repeat_interleave(new_count, -1), new_count).T


def _for_other_blocks(old: Weights, before: DeviceConfig, now: DeviceConfig) -> Weights:
    count, tokens, ratio = Sizes(before).tokens, Sizes(now).tokens, now.block / before.block
    to_new, from_new = _resampling(count, tokens), _resampling(tokens, count)
    ages = (before.lead + (torch.arange(now.partitions) - now.lead) * ratio).round().long()
    ahead = EARLIER ** (-ages).clamp_min(0)[:, None]
    new = {"decay_profile": old["decay_profile"][ages.clamp(0, before.partitions - 1)] * ahead * ratio**0.5}
    for name, tensor in old.items():
        if name.endswith(".mix"):
            new[name] = to_new @ tensor @ from_new
        elif name.endswith((".position", "deal.weight", "deal.bias")):
            new[name] = (to_new @ tensor.reshape(count, -1)).reshape(-1, *tensor.shape[1:])
        elif name.endswith("summary.gru.weight_ih_l0"):
            new[name] = (from_new.T @ tensor.reshape(len(tensor), count, -1)).flatten(1)
    return old | new


def _with_more_channels(old: Weights, blank: Weights) -> Weights:
    """The new channels have `blank` weights, and no output reads them yet."""
    inputs = [name for name in old if name.startswith(("postfilter.decode.", "postfilter.own."))]
    new = {name: torch.cat([old[name], blank[name][len(old[name]) :]]) for name in inputs}
    more = len(new["postfilter.own.weight"]) - len(old["postfilter.own.weight"])
    return old | new | {"postfilter.out.weight": F.pad(old["postfilter.out.weight"], (0, 0, 0, more))}


def _with_a_second_result(old: Weights, blank: Weights) -> Weights:
    """The echo-only result begins with the mask and the corrections of the only one."""
    rows = [*range(BIN_OUTPUTS), 0, *(2 + 2 * phasor + part for phasor in ECHO_PHASORS for part in (0, 1))]
    outputs, steering = ([f"postfilter.{layer}.{part}" for part in ("weight", "bias")] for layer in ("out", "steer"))
    detecting = {name: torch.cat([old[name], blank[name][-1:]]) for name in steering}
    return old | detecting | {name: old[name][rows] for name in outputs}


def resized(weights: Weights, before: DeviceConfig, blank: Weights, now: DeviceConfig) -> Weights:
    """The `weights` of a canceller with the config `before`, for one whose untrained weights are `blank`."""
    weights = _for_other_blocks({name: tensor.float() for name, tensor in weights.items()}, before, now)
    if now.channels > before.channels and now.width == before.width:
        weights = _with_more_channels(weights, blank)
    return _with_a_second_result(weights, blank) if now.two_results and not before.two_results else weights
