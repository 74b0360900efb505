"""What each part of a device model buys: the same weights, with one part switched off at a time."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import diffaec
from benchmarks import real
from benchmarks.faults import apply
from benchmarks.shared import hard_cases
from benchmarks.shared.hard_cases import LEVEL, TALK, HardCalls, Stage, judge
from benchmarks.shared.peers import System, open_stream, ours
from benchmarks.shared.real_calls import read_calls
from benchmarks.shared.report import positive, print_table
from diffaec import metrics
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Corpus, Folders, with_clean_speech
from diffaec.models.model_file import reconfigured
from diffaec.scenes import effects

Case = Callable[[Stage], HardCalls]
BEFORE_THE_TALKER = (TALK[0] - 4, TALK[0])


def _with_echo(make: Callable[[Stage], Tensor]) -> Case:
    return lambda stage: stage.calls(make(stage), stage.far)


def _with_mic(change: Callable[[Stage, Tensor], Tensor]) -> Case:
    def case(stage: Stage) -> HardCalls:
        calls = stage.calls(stage.echo(stage.far), stage.far)
        return calls._replace(mic=change(stage, calls.mic))

    return case


def _muted(stage: Stage) -> HardCalls:
    dither = _with_mic(lambda s, mic: torch.where(s.during(BEFORE_THE_TALKER) > 0, s.dice.white() / 2**15, mic))
    return dither(stage)._replace(alone=(3, BEFORE_THE_TALKER[0]))


def _drifting(stage: Stage) -> Tensor:
    return effects.fractional_delay(stage.echo(stage.far), 150e-6 * SAMPLE_RATE * stage.dice.time + 0 * stage.far)


# Each part's switch when it is off, and a call that the part is there for.
PARTS: dict[str, tuple[Any, str, Case]] = {
    "overload": (False, "an overloud chunk", _with_mic(lambda s, mic: mic * (1 + 3e4 * s.during((5, 5.05))))),
    "dc_blocker": (False, "an offset of 0.2", _with_mic(lambda _, mic: mic + 0.2)),
    "delay_blocks": (1, "a delay of 0.6 s", partial(hard_cases.long_delay, seconds=0.6)),
    "sidetone_blocks": (0, "sidetone at 8 ms", partial(hard_cases.sidetone, milliseconds=8)),
    "second_partitions": (0, "a second echo", _with_echo(lambda s: s.echo(s.far) + s.echo(s.far, 0.65))),
    "loudspeaker": (False, "saturation", _with_echo(lambda s: s.echo(2 * torch.tanh(s.far / 2)))),
    "drift_gain": (0.0, "150 ppm", _with_echo(_drifting)),
    "declip": (False, "a clipping microphone", _with_mic(lambda _, mic: mic.clamp(-3 * LEVEL, 3 * LEVEL))),
    "noisy_mute": (False, "a mute with dither", _muted),
    "slow_memory": (0.0, "no fault", _with_echo(lambda s: s.echo(s.far))),
    "holes": (False, "15 % packet loss", partial(hard_cases.holes_in_the_reference, share=0.15)),
    "learned_control": (False, "no fault", _with_echo(lambda s: s.echo(s.far))),
    "guard": (False, "the echo falls 30 dB", _with_echo(lambda s: s.echo(s.far) * (1 + 30 * (s.dice.time < 9)))),
    "replies": (False, "a new delay each utterance", partial(hard_cases.new_delay_each_reply, longest=0.4)),
}


def _figures(system: System, calls: HardCalls) -> list[str]:
    out = apply(system, calls.mic, calls.far)
    talk = slice(*(int(SAMPLE_RATE * seconds) for seconds in calls.talk))
    removed, pesq = judge(calls, out)[0].mean(), metrics.pesq(calls.near[:, talk], out[:, talk]).nan_to_num(1.0).mean()
    return ["" if removed.isnan() else f"{removed:.0f}", f"{pesq:.2f}"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", default="default", metavar="NAME_OR_PATH")
    parser.add_argument("--calls", type=positive, default=8, help="for each fault")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.set_defaults(split="valid")


def run(options: argparse.Namespace) -> None:
    aec, corpus = diffaec.load(options.model), with_clean_speech(Corpus(Folders.under(options.data), options.split))
    splits = [split for split in (options.split, "hard") if (options.data / "real" / split).is_dir()]
    recorded = [call for split in splits for call in read_calls(options.data, split)]

    def measured(changes: dict[str, Any]) -> tuple[System, float]:
        with tempfile.TemporaryDirectory() as folder:
            reconfigured(aec, changes).save(path := Path(folder) / "model.safetensors")
            system = partial(ours, open_stream(path, options.device))
        return system, real.score_all({"": system}, recorded).means()[""][real.COLUMNS["mean"]].mean

    (whole, rating), rows = measured({}), []
    for switch in options.parts:
        off, name, case = PARTS[switch]
        (without, lower), calls = measured({switch: off}), case(Stage(corpus, options.calls, 0))
        rows.append([f"`{switch}`", f"{rating - lower:+.3f}", name, *_figures(whole, calls), *_figures(without, calls)])
    header = ["part", f"what it adds to the rating of {len(recorded)} real calls", "fault", "echo removed, dB", "PESQ"]
    print_table([*header, "echo removed without the part, dB", "PESQ without it"], rows)
