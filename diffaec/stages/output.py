"""Make the result: mute what must be held back, choose between the two results, and return to samples."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp import replies, two_results
from diffaec.dsp.ceiling import limit_bursts
from diffaec.dsp.framing import Stft
from diffaec.earlier import added_noise
from diffaec.networks.interface import Results
from diffaec.networks.observation import Observation
from diffaec.stages.align import Aligned


class OutputState(NamedTuple):
    overlap: Tensor  # (..., block)
    replies: replies.ReplyState | None
    two_results: two_results.ResultsState | None
    added_noise: added_noise.AddedNoiseState


class Wishes(NamedTuple):
    """The attributes of the canceller that a user may change during a call."""

    noise_reduction_db: float | None
    comfort_noise: bool


def initial_state(config: DeviceConfig, zero: Tensor) -> OutputState:
    return OutputState(
        zero.new_zeros(*zero.shape, config.block),
        replies.initial_replies(zero) if config.replies else None,
        two_results.initial_results(config, zero) if config.two_results else None,
        added_noise.initial_state(config, zero),
    )


def output(
    config: DeviceConfig,
    state: OutputState,
    results: Results,
    seen: Observation,
    aligned: Aligned,
    share_kept: Tensor,
    mic_before: Tensor,
    wishes: Wishes,
    stft: Stft,
) -> tuple[Tensor, Tensor, OutputState]:
    """The block before this one (..., block), and this frame's mask (..., bins)."""
    overlap, watched, both, added = state
    speech, echo_only, is_open = results.speech, results.echo_only, torch.ones_like(share_kept)
    if watched:
        is_open, watched = replies.watch(watched, aligned.tracker, aligned.far.moved, share_kept)
    mask, cleaned = speech.mask, is_open * speech.mask * speech.spectrum
    if both and wishes.noise_reduction_db is not None:
        room = is_open * echo_only.mask * echo_only.spectrum
        both = two_results.keep(both, stft, room, results.speech_probability, mic_before)
        mask = two_results.blend(mask, echo_only.mask, wishes.noise_reduction_db)
        cleaned = two_results.blend(cleaned, room, wishes.noise_reduction_db)
    if wishes.comfort_noise:
        cleaned, added = added_noise.add(config, added, cleaned, mask, seen)
    near, overlap = stft.synthesise(cleaned, overlap)
    return limit_bursts(near, mic_before), is_open * mask, OutputState(overlap, watched, both, added)
