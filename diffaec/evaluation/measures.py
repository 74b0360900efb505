"""Each measure of one call's result, where it means something. docs/evaluation.md gives the protocol."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import soxr
import torch
from torch import Tensor

from diffaec import metrics
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.calls import DOUBLE_TALK, FAR_END_ONLY, NEAR_END_ONLY
from diffaec.evaluation.calls import Call
from diffaec.extras import optional
from diffaec.models.canceller import Canceller, Output

MEASURES = (
    "erle_db",
    "pesq",
    "si_sdr_db",
    "talker_level_db",
    "echo_mos",
    "other_mos",
    "stoi",
    "filter_erle_db",
    "s_pf_db",
)
INAUDIBLE_DB = 60.0
TALK_TYPES = {FAR_END_ONLY: "st", DOUBLE_TALK: "dt", NEAR_END_ONLY: "nst"}
SHORTEST_SECONDS = 0.5  # that PESQ, STOI and AECMOS are asked to rate
LONGEST_WHOLE = {FAR_END_ONLY: 18, DOUBLE_TALK: 25}  # seconds; between the lengths of the two kinds of clip

Figures = dict[str, float]


def scored_part(scenario: str | None, samples: int, rate: int = SAMPLE_RATE) -> slice:
    """Of a real call, as Microsoft's script for AECMOS takes it. That model rates the first 20 s of what it is given.

    The clips of ICASSP 2021 are rated whole. Those of later sets were made twice as long, for cancellers to converge.
    """
    start = 0
    if scenario == FAR_END_ONLY and samples > LONGEST_WHOLE[scenario] * rate:
        start = samples - samples // 2
    elif scenario == DOUBLE_TALK and samples > LONGEST_WHOLE[scenario] * rate:
        start = samples - (samples - 15 * rate) // 2
    return slice(start, min(samples, start + 20 * rate - 1))


def _aecmos(call: Call, out: np.ndarray) -> Figures:
    assert call.scenario
    part = scored_part(call.scenario, len(out), call.rate)
    signals = {name: signal[part].clip(-1, 1) for name, signal in (("lpb", call.far), ("mic", call.mic), ("enh", out))}
    ratings = optional("speechmos.aecmos", "AECMOS").run(signals, call.rate, TALK_TYPES[call.scenario])
    echo, other = {"echo_mos": ratings["echo_mos"]}, {"other_mos": ratings["deg_mos"]}
    return echo if call.scenario == FAR_END_ONLY else other if call.scenario == NEAR_END_ONLY else echo | other


def _level(call: Call, out: np.ndarray) -> Figures:
    """With one end alone, the output's level tells how much of that end is left."""
    part = scored_part(call.scenario, len(out), call.rate) if call.scenario else slice(None)
    loss = min(metrics.erle(torch.from_numpy(call.mic[part]), torch.from_numpy(out[part])).item(), INAUDIBLE_DB)
    if call.scenario == NEAR_END_ONLY:
        return {"talker_level_db": -loss}
    return {} if call.scenario == DOUBLE_TALK else {"erle_db": loss}


def _pesq(near: Tensor, out: Tensor) -> Figures:
    """The mean over pieces as long as PESQ takes. A talker who is muted gets the lowest score."""
    optional("pesq", "PESQ")
    count = -(-len(near) // (metrics.LONGEST_PESQ_SECONDS * SAMPLE_RATE))
    pairs = zip(near.tensor_split(count), out.tensor_split(count), strict=True)
    scores = [metrics.pesq(a, b) if b.any() or not a.any() else torch.tensor(1.0) for a, b in pairs]
    return {"pesq": torch.stack(scores).nanmean().item()}


def _stoi(near: Tensor, out: Tensor) -> Figures:
    stoi = optional("pystoi", "STOI").stoi
    with warnings.catch_warnings(record=True) as too_little_speech:
        warnings.simplefilter("always", RuntimeWarning)
        found = stoi(near.numpy(), out.numpy(), SAMPLE_RATE)
    return {} if too_little_speech else {"stoi": float(found)}


def inside(aec: Canceller, call: Call, out: Output) -> Figures:
    """The paper's two measures that need the canceller's own signals, at 16 kHz."""
    near, echo = (at_16_khz(signal, call.rate).to(out.near) for signal in (call.near, call.echo))
    found = {}
    if call.scenario != NEAR_END_ONLY:
        found["filter_erle_db"] = min(metrics.erle(echo, echo - out.echo).item(), INAUDIBLE_DB)
    if call.scenario != FAR_END_ONLY:
        processed = metrics.postfiltered(aec, near, metrics.applied_gain(aec, out))
        found["s_pf_db"] = metrics.near_end_distortion(near, processed).item() if out.near.any() else -INAUDIBLE_DB
    return found


def at_16_khz(signal: np.ndarray | None, rate: int) -> Tensor:
    """Of (time,) or (channels, time)."""
    assert signal is not None
    return torch.from_numpy(signal if rate == SAMPLE_RATE else soxr.resample(signal.T, rate, SAMPLE_RATE).T)


def measure(
    call: Call, out: np.ndarray, known: Figures, missing: Callable[[ImportError], None]
) -> dict[str, float | None]:
    """Every one of `MEASURES`, or None. `missing` is told of a measure whose package is not installed."""
    found = dict(known)

    def rate(rating: Callable[..., Figures], *signals: object) -> None:
        try:
            found.update(rating(*signals) if len(out) >= SHORTEST_SECONDS * call.rate else {})
        except ImportError as error:
            missing(error)

    if call.near is None:
        found |= _level(call, out)
        if call.scenario:
            rate(_aecmos, call, out)
    else:
        mic, near, result = (at_16_khz(signal, call.rate) for signal in (call.mic, call.near, out))
        if call.scenario != NEAR_END_ONLY:  # all that differs from the talker counts as echo left
            found["erle_db"] = min(metrics.erle(mic - near, result - near).item(), INAUDIBLE_DB)
        if call.scenario != FAR_END_ONLY:
            found["talker_level_db"] = metrics.talker_level(near, result).item()
            found["si_sdr_db"] = metrics.si_sdr(near, result).item() if result.any() else -INAUDIBLE_DB
            rate(_pesq, near, result)
            rate(_stoi, near, result)
    return {name: float(found[name]) if math.isfinite(found.get(name, math.nan)) else None for name in MEASURES}
