"""The paper's test scenes, and its measures on them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import diffaec
from benchmarks.shared import plain_mixer
from diffaec import Canceller, Output, PaperCanceller, PaperConfig, metrics
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Corpus
from diffaec.dsp.framing import pad_to_blocks
from diffaec.networks.postfilter import oracle_mask
from diffaec.scenes.mixing import Dice, Scenes
from diffaec.scenes.paper_scenes import PaperScenes

SECONDS = 16
BLOCK_SECONDS = 256 / SAMPLE_RATE
BATCH = 25
RECOVERED_DB = 8.0
MEASURES = ("filter ERLE", "ERLE", "S_PF", "PESQ")
BEFORE, AFTER = 437, 437  # blocks of a curve around the path change: 7 s each way


class Trial(NamedTuple):
    scenes: Scenes
    change: Tensor  # (scenes, 1), in seconds


def load(name: str, device: torch.device) -> Canceller:
    """With its noise reduction off, since the paper's near end keeps its recording's noise."""
    aec = diffaec.load(name).to(device)
    if aec.noise_reduction_db is not None:
        aec.noise_reduction_db = 0
    return aec


def draw_trial(corpus: Corpus, count: int) -> Trial:
    """Each scene has a seed of its own, so a smaller trial is the start of a larger one."""
    source = PaperScenes(corpus)
    scenes, changes = zip(
        *(source.with_change_times(Dice([2021, n], 1, SECONDS * SAMPLE_RATE)) for n in range(count)),
        strict=True,
    )
    return Trial(Scenes(*map(torch.cat, zip(*scenes, strict=True))), torch.cat(changes))


def draw_plain_trial(corpus: Corpus, count: int, choices: plain_mixer.Choices | None = None) -> Trial:
    """Likewise, by the second mixer."""
    scenes, changes = zip(
        *(plain_mixer.mix(corpus, n, choices or plain_mixer.Choices()) for n in range(count)), strict=True
    )
    return Trial(Scenes(*map(torch.cat, zip(*scenes, strict=True))), torch.tensor(changes)[:, None])


@torch.no_grad()
def in_batches(process: Callable[[Scenes], Output], scenes: Scenes, aec: Canceller) -> Output:
    """On the model's device; the result is on the CPU."""
    batches = (
        Scenes(*(signal.to(aec.stft.window.device) for signal in batch))
        for batch in zip(*(signal.split(BATCH) for signal in scenes), strict=True)
    )
    return Output(*(torch.cat(field).cpu() for field in zip(*map(process, batches), strict=True)))


def with_network(aec: Canceller, scenes: Scenes) -> Output:
    return in_batches(lambda batch: aec(batch.mic, batch.far), scenes, aec)


def steered_by_oracle(aec: Canceller, scenes: Scenes, oracle_postfilter: bool = False) -> Output:
    """The oracle mask steers the filter, as in separate training. The postfilter is the network's, or that too."""

    def process(batch: Scenes) -> Output:
        mic, far, near = (pad_to_blocks(signal, aec.config.block, 1) for signal in (batch.mic, batch.far, batch.near))
        truth, time = aec.stft(near).abs(), batch.mic.shape[-1]
        out, _ = aec.run(mic, far, aec.initial_state(mic.shape[:1]), truth)
        mask, error = oracle_mask(truth, aec.stft(out.error)) if oracle_postfilter else out.mask, out.error[:, :time]
        return Output(metrics.postfiltered(aec, error, mask), error, out.echo[:, :time], mask)

    return in_batches(process, scenes, aec)


def with_oracle(scenes: Scenes) -> tuple[Canceller, Output]:
    """The oracle mask both steers the filter and is the postfilter: the best that a mask does here."""
    aec = PaperCanceller(PaperConfig(width=1, layers=1))  # its network's mask goes unused
    return aec, steered_by_oracle(aec, scenes, oracle_postfilter=True)


def echo_measures(aec: Canceller, out: Output, scenes: Scenes) -> dict[str, Tensor]:
    return {
        "filter ERLE": metrics.erle(scenes.echo, scenes.echo - out.echo),
        "ERLE": metrics.postfilter_erle(aec, out, scenes.echo),
        "S_PF": metrics.near_end_distortion(
            scenes.near, metrics.postfiltered(aec, scenes.near, metrics.applied_gain(aec, out))
        ),
    }


def all_measures(aec: Canceller, out: Output, scenes: Scenes) -> dict[str, Tensor]:
    return echo_measures(aec, out, scenes) | {"PESQ": metrics.pesq(scenes.near, out.near)}


def erle_curves(trial: Trial, echo_estimate: Tensor) -> Tensor:
    """Filter ERLE (scenes, BEFORE + AFTER), each scene shifted so that its path changes at block BEFORE."""
    curves = metrics.erle_over_time(trial.scenes.echo, trial.scenes.echo - echo_estimate)
    return curves.gather(-1, (trial.change / BLOCK_SECONDS).long() + torch.arange(-BEFORE, AFTER))


def steady_state(curves: Tensor) -> float:
    """The mean over the 2 s before the change."""
    return curves[:, BEFORE - round(2 / BLOCK_SECONDS) : BEFORE].mean().item()


def recovery_seconds(curves: Tensor) -> float:
    """From the change until the mean curve, past its lowest point, is back at RECOVERED_DB."""
    mean = curves.mean(0)[BEFORE:]
    lowest = int(mean[: round(2 / BLOCK_SECONDS)].argmin())
    recovered = (mean[lowest:] >= RECOVERED_DB).nonzero()
    return (lowest + int(recovered[0])) * BLOCK_SECONDS if len(recovered) else torch.inf
