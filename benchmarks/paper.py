"""The paper's Table I and Figure 2."""

import argparse
import copy
import time
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import diffaec
from benchmarks.shared import paper_measures as measures
from benchmarks.shared.report import mean_and_deviation, positive, print_table, save_figure
from diffaec import KalmanFilter, NlmsFilter, PaperConfig, metrics
from diffaec.corpora.corpus import Corpus, Folders
from diffaec.scenes.mixing import Scenes
from diffaec.training.hardware import choose_device

TRANSITIONS = (0.99, 0.995, 0.999, 0.9999)
HEADER = ["", "ERLE, dB", "S_PF, dB", "ΔPESQ, wide", "ΔPESQ, narrow", "ms per block"]
PUBLISHED = [
    ["published: filter only", "10.5 (2.7)", "∞", "0.55 (0.4)", "", "0.4"],
    ["published: postfilter only", "13.2 (2.8)", "14.6 (3.2)", "0.67 (0.4)", "", "1.0"],
    ["published: both", "17.0 (3.6)", "26.4 (5.7)", "1.12 (0.5)", "", "1.4"],
]


@torch.inference_mode()
def _ms_per_block(process: Callable[[Tensor, Tensor], object], scenes: Scenes, blocks: int = 250) -> str:
    """For one call on one thread of the CPU."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    began = time.perf_counter()
    process(scenes.mic[0, : 256 * blocks], scenes.far[0, : 256 * blocks])
    torch.set_num_threads(threads)
    return f"{1000 * (time.perf_counter() - began) / blocks:.1f}"


def _table(trial: measures.Trial, models: dict[str, diffaec.Canceller], curves: dict[str, Tensor], timed: bool) -> None:
    scenes = trial.scenes
    before = {band: metrics.pesq(scenes.near, scenes.mic, band) for band in ("wide", "narrow")}

    def gains(signal: Tensor) -> list[str]:
        return [mean_and_deviation(metrics.pesq(scenes.near, signal, band) - mic, 2) for band, mic in before.items()]

    rows = list(PUBLISHED)
    filter_alone = KalmanFilter(PaperConfig())
    filter_ms = _ms_per_block(lambda mic, far: filter_alone(mic, far, torch.full((250, 257), 0.5)), scenes)
    for name, model in (models | {"oracle mask": None}).items():
        aec, out = (model, measures.with_network(model, scenes)) if model else measures.with_oracle(scenes)
        found = measures.echo_measures(aec, out, scenes)
        has_filter = getattr(aec.config, "partitions", 0) > 0
        if has_filter:
            curves[f"proposed, {name}"] = measures.erle_curves(trial, out.echo)
            rows.append(
                [
                    f"{name}: filter only",
                    mean_and_deviation(found["filter ERLE"]),
                    "∞",
                    *gains(out.error),
                    filter_ms if model else "",
                ]
            )
        label = f"{name}: both" if has_filter else "postfilter only"
        figures = mean_and_deviation(found["ERLE"]), mean_and_deviation(found["S_PF"])
        rows.append(
            [label, *figures, *gains(out.near), _ms_per_block(copy.deepcopy(aec).cpu(), scenes) if model else ""]
        )
    print_table(HEADER[: None if timed else -1], (row[: None if timed else -1] for row in rows))


def _recovery(curve: Tensor) -> str:
    seconds, longest = measures.recovery_seconds(curve), measures.AFTER * measures.BLOCK_SECONDS
    return f"{seconds:.1f}" if seconds <= longest else f"over {longest:.0f}"


def _figure(curves: dict[str, Tensor], path: Path) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    seconds = torch.arange(-measures.BEFORE, measures.AFTER) * measures.BLOCK_SECONDS
    for name, curve in curves.items():
        proposed = name.startswith("proposed")
        axes.plot(seconds, curve.mean(0), "-" if proposed else "--", linewidth=1.8 if proposed else 1, label=name)
    axes.set(xlabel="seconds from the echo-path change", ylabel="filter ERLE, dB")
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, loc="lower left")
    save_figure(figure, path)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs="+", default=["paper", "paper-joint"], metavar="NAME_OR_PATH")
    parser.add_argument("--scenes", type=positive, default=100)
    parser.add_argument("--no-table", action="store_true", help="only Figure 2")
    parser.add_argument("--no-times", action="store_true", help="leave out the column that depends on the machine")
    parser.add_argument("--figure", type=Path, default=Path("figure2.png"), metavar="PNG")


def run(options: argparse.Namespace) -> None:
    models = {name: measures.load(name, choose_device(options.device)) for name in options.model}
    trial = measures.draw_trial(Corpus(Folders.under(options.data), options.split), options.scenes)
    curves = {"NLMS": measures.erle_curves(trial, NlmsFilter()(trial.scenes.mic, trial.scenes.far)[1])}
    for transition in TRANSITIONS:
        _, echo = KalmanFilter(PaperConfig(noise="baseline", transition=transition))(trial.scenes.mic, trial.scenes.far)
        curves[f"baseline, A = {transition}"] = measures.erle_curves(trial, echo)
    if options.no_table:
        for name, model in models.items():
            curves[f"proposed, {name}"] = measures.erle_curves(trial, measures.with_network(model, trial.scenes).echo)
        curves["proposed, oracle mask"] = measures.erle_curves(trial, measures.with_oracle(trial.scenes)[1].echo)
    else:
        _table(trial, models, curves, not options.no_times)
    print_table(
        ["noise estimate", "steady state, dB", f"back at {measures.RECOVERED_DB:.0f} dB after, s"],
        ([name, f"{measures.steady_state(curve):.1f}", _recovery(curve)] for name, curve in curves.items()),
    )
    _figure(curves, options.figure)
