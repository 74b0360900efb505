"""A far end that holds the talker, as when a headset plays the microphone back. No echo comes before its source."""

import torch
from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp.coherence import CHANCE_MARGIN, Correlator, correlate, initial_correlator
from diffaec.dsp.delay import Evidence
from diffaec.dsp.framing import SILENCE, join, power
from diffaec.layout import LEADS


def initial_reverse(config: DeviceConfig, zero: Tensor) -> Correlator:
    """Of the microphone with the far end."""
    return initial_correlator(zero, 1 + LEADS, config.block)


def lead_cues(lags: Tensor, leads: Tensor) -> Tensor:
    """How clearly the microphone comes first (..., 2)."""
    ahead = leads[..., 1:].amax(-1, keepdim=True)
    behind = lags[..., min(1, lags.shape[-1] - 1) :].amax(-1, keepdim=True)
    return join(torch.log1p(ahead) - 1, 4 * (ahead - behind).relu() / (ahead + behind + CHANCE_MARGIN))


def certainty(reverse: Correlator, lead: Tensor, longest: int) -> Tensor:
    """From 0 to 1 (..., 1): how sure it is that the far end is only a copy of the microphone, `longest` blocks late.

    A real echo can come first too, if the reference is late. But a loudspeaker and a room bend its phase, where a
    copy's turns by the same angle from each probe to the next. A delay between two lags shows in both, in phase
    at the probes, so neighbouring lags are added and the strongest pair is judged.
    """
    pairs = reverse.cross[..., 1:, :] + reverse.cross[..., :-1, :]
    turns = pairs[..., 1:] * pairs[..., :-1].conj()
    along, length = power(turns.sum(-1)), (power(turns) + SILENCE).sqrt().sum(-1).square()
    straight = along[..., :longest].amax(-1) / (length.amax(-1) + 1)
    return (4 * lead - 1.5).clamp(0, 1) * (7 * straight.unsqueeze(-1) - 5.6).clamp(0, 1)


def discredit(reverse: Correlator, evidence: Evidence, longest: int) -> tuple[Evidence, Correlator]:
    """Withdraw the evidence for an echo, as far as the far end is sidetone."""
    leads, reverse = correlate(reverse, evidence.white[..., 0, :], evidence.white[..., 1, :])
    leading = lead_cues(evidence.coherences, leads)
    credit = 1 - certainty(reverse, leading[..., 1:], longest) if longest else evidence.credit
    cues = (*(credit * cue for cue in evidence.cues), leading)
    return Evidence(evidence.white, credit * evidence.coherences, credit * evidence.scores, credit, cues), reverse
