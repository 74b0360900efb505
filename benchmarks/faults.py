"""The faults that users report of echo cancellers, on scenes with known truth."""

import argparse
import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from benchmarks.shared import feedback
from benchmarks.shared.fault_cases import DOUBLE_TALK, FAULTS, LEVEL, Calls, Fault, make_calls
from benchmarks.shared.hard_cases import LEAST_REMOVED_DB, LEAST_TALKER_DB, hard_cases, judge
from benchmarks.shared.peers import BATCH, System, add_choice_of_systems, chosen_systems, open_stream
from benchmarks.shared.report import positive, print_table
from diffaec import metrics
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Corpus, Folders, with_clean_speech
from diffaec.scenes.effects import bring_closer
from diffaec.scenes.mixing import Dice, normalise, plain_excerpts

TABLES = ("faults", "hard", "clean", "feedback", "endurance")
FIGURES = ("ERLE, dB", "PESQ", "talker's level, dB")
INAUDIBLE = 1e-12  # -120 dB full scale, so that digital silence has a level
SETTLING = 10 * SAMPLE_RATE  # AEC3 ducks the talker until it has made sure that there is no echo
LAST_SINGLE_TALK = slice(-DOUBLE_TALK - 3 * SAMPLE_RATE, -DOUBLE_TALK)


def loudest_second(mic: Tensor, out: Tensor) -> Tensor:
    """The most, in dB, by which any second of the output exceeds the microphone's."""
    mic, out = (signal.unfold(-1, SAMPLE_RATE, SAMPLE_RATE).square().mean(-1) + INAUDIBLE for signal in (mic, out))
    return 10 * (out / mic).log10().amax(-1)


def score(calls: Calls, out: Tensor) -> dict[str, Tensor]:
    talk = out[:, -DOUBLE_TALK:]
    return {
        "erle": metrics.erle(calls.mic[:, LAST_SINGLE_TALK], out[:, LAST_SINGLE_TALK]).clamp_max(60),
        "pesq": metrics.pesq(calls.near, talk).nan_to_num(1.0),  # a muted talker gets the lowest score
        "level": metrics.talker_level(calls.near, talk),
        "louder": loudest_second(calls.mic, out),
    }


def apply(system: System, mic: Tensor, far: Tensor) -> Tensor:
    return torch.from_numpy(system(mic.numpy(), far.numpy()))


def score_faults(
    corpus: Corpus, faults: Sequence[Fault], count: int, contestants: dict[str, System]
) -> Iterator[tuple[Fault, dict[str, dict[str, Tensor]]]]:
    """Faults of one length share a batch, which is several times faster."""
    for _, alike in itertools.groupby(sorted(faults, key=lambda fault: fault.before), lambda fault: fault.before):
        while group := list(itertools.islice(alike, max(1, BATCH // count))):
            made = [make_calls(corpus, fault, count) for fault in group]
            mic, far = torch.cat([calls.mic for calls in made]), torch.cat([calls.far for calls in made])
            outputs = {name: apply(system, mic, far).split(count) for name, system in contestants.items()}
            for index, (fault, calls) in enumerate(zip(group, made, strict=True)):
                yield fault, {name: score(calls, out[index]) for name, out in outputs.items()}


def cells(scores: dict[str, Tensor]) -> list[str]:
    """The `FIGURES`."""
    return [f"{scores['erle'].mean():.0f}", f"{scores['pesq'].mean():.2f}", f"{scores['level'].mean():.1f}"]


def _faults(corpus: Corpus, faults: Sequence[Fault], count: int, contestants: dict[str, System]) -> None:
    results = dict(score_faults(corpus, faults, count, contestants))
    rows = []
    for name in contestants:
        each = {key: torch.cat([scores[name][key] for scores in results.values()]) for key in results[faults[0]][name]}
        rows.append([name, *cells(each), f"{each['louder'].max():.1f}"])
    print_table([f"mean of {len(faults)} faults", *FIGURES, "loudest second over the microphone, dB"], rows)
    last = list(contestants)[-1]
    print_table(
        ["fault", *(f"{name}: {figure}" for name in contestants for figure in FIGURES[: 2 + (name == last)])],
        (
            [fault.name, *(cell for name in contestants for cell in cells(results[fault][name])[: 2 + (name == last)])]
            for fault in faults
        ),
    )


def _hard_calls(corpus: Corpus, count: int, contestants: dict[str, System], only: str) -> None:
    def figures(removed: Tensor, level: Tensor) -> list[str]:
        right = ~(removed < LEAST_REMOVED_DB) & (level >= LEAST_TALKER_DB)
        echo = ["no echo", ""] if removed.isnan().any() else [f"{removed.mean():.0f}", f"{removed.min():.0f}"]
        return [*echo, f"{level.mean():.1f}", f"{level.min():.1f}", f"{int(right.sum())} of {count}"]

    cases = {name: calls for name, calls in hard_cases(corpus, count) if only in name}
    for label, system in contestants.items() if cases else ():
        mic, far = map(torch.cat, zip(*((calls.mic, calls.far) for calls in cases.values()), strict=True))
        outputs = zip(cases.items(), apply(system, mic, far).split(count), strict=True)
        print_table(
            [label, "echo removed, dB", "worst", "talker's level, dB", "worst", "calls that pass"],
            ([name, *figures(*judge(calls, out))] for (name, calls), out in outputs),
        )


def _transparency(corpus: Corpus, count: int, contestants: dict[str, System]) -> None:
    dice = Dice([2], count, SETTLING + 10 * SAMPLE_RATE)
    speakers = np.array([corpus.speech.pick(dice.rng, 2) for _ in range(count)]).T.tolist()
    near, far = (LEVEL * normalise(plain_excerpts(dice, corpus.speech, group)) for group in speakers)
    rows, said = [], near[:, SETTLING:]
    for name, system in contestants.items():
        rows.append([name])
        for played in (torch.zeros_like(far), far):
            out = apply(system, near, played)[:, SETTLING:]
            rows[-1] += [f"{metrics.pesq(said, out).nanmean():.2f}", f"{-metrics.erle(said, out).mean():.1f}"]
    print_table(["a clean talker", "PESQ, far end silent", "level, dB", "PESQ, with a headset", "level, dB"], rows)


def _feedback(corpus: Corpus, count: int, models: Sequence[str], device: str) -> None:
    dice = Dice([4], count, feedback.SECONDS * SAMPLE_RATE)
    speakers = [corpus.speech.pick(dice.rng, 1)[0] for _ in range(count)]
    talkers = LEVEL * normalise(plain_excerpts(dice, corpus.speech, speakers))
    rooms = bring_closer(dice.responses(corpus.rooms.within(0, 0.8))[:, : SAMPLE_RATE // 2], torch.tensor(0.25))
    calls, rows = list(zip(talkers.numpy(), rooms.numpy(), strict=True)), []
    for model, (gain, buffer) in itertools.product(models, feedback.LOOPS):
        stream = open_stream(model, device)
        excess = np.array([feedback.excess_db(stream, *call, gain, buffer) for call in calls])
        figures = (f"{x:.1f}" for x in (np.median(excess), excess.max(), excess.min()))
        right = f"{np.sum(np.abs(excess) <= feedback.MOST_DB)} of {count}"
        rows.append([model, f"{gain:g}", f"{1000 * buffer / SAMPLE_RATE:.0f}", *figures, right])
    header = ["gain", "buffer, ms", "result over talker, dB", "highest", "lowest", "calls within 3 dB"]
    print_table(["played back", *header], rows)


def _endurance(corpus: Corpus, model: str, minutes: int, device: str) -> None:
    """One unbroken call through fault after fault, between two runs of the same test."""
    stream = open_stream(model, device)

    def play(calls: Calls) -> Tensor:
        mic, far = (np.pad(signal.numpy(), ((0, 0), (0, stream.latency))) for signal in calls[:2])
        return torch.from_numpy(stream.process(mic, far)[:, stream.latency :])

    def test() -> list[str]:
        scores = [score(calls, play(calls)) for calls in (make_calls(corpus, FAULTS[0], 1, seed) for seed in range(4))]
        return cells({name: torch.cat([each[name] for each in scores]) for name in scores[0]})

    first, rng, samples, broken = test(), np.random.default_rng(0), 0, 0
    while samples < minutes * 60 * SAMPLE_RATE:
        out = play(make_calls(corpus, FAULTS[rng.integers(len(FAULTS))], 1, seed=4 + samples))
        samples, broken = samples + out.shape[-1], broken + int((~out.isfinite()).sum())
    print_table(
        [model, *FIGURES, "samples not finite"],
        [["at the start", *first, ""], [f"after {minutes} min of faults", *test(), str(broken)]],
    )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_choice_of_systems(parser)
    parser.add_argument("--calls", type=positive, default=8, help="for each fault")
    parser.add_argument("--only", default="", metavar="TEXT", help="only the faults whose name holds this")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--minutes", type=int, default=60, help="of the endurance test; 0 leaves it out")


def run(options: argparse.Namespace) -> None:
    faults = [fault for fault in FAULTS if options.only in fault.name]
    corpus = with_clean_speech(Corpus(Folders.under(options.data), options.split))
    contestants = chosen_systems(options)
    if "faults" in options.tables:
        if not faults:
            raise ValueError(f"no fault's name holds {options.only!r}")
        _faults(corpus, faults, options.calls, contestants)
    if "hard" in options.tables:
        _hard_calls(corpus, options.calls, contestants, options.only)
    if "clean" in options.tables:
        _transparency(corpus, 2 * options.calls, contestants)
    if "feedback" in options.tables:
        _feedback(corpus, 3 * options.calls, options.model, options.device)
    for model in options.model if "endurance" in options.tables and options.minutes > 0 else []:
        _endurance(corpus, model, options.minutes, options.device)
