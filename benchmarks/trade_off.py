"""ERLE against S_PF on the plain mixer, as the postfilter's mask is raised to a power. The filter stays as it was."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.shared import paper_measures as measures
from benchmarks.shared.report import positive, print_table, save_figure
from diffaec import Canceller, Output, metrics
from diffaec.corpora.corpus import Corpus, Folders
from diffaec.scenes.mixing import Scenes
from diffaec.training.hardware import choose_device

EXPONENTS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0)
PUBLISHED_ERLE, PUBLISHED_S_PF = 17.0, 26.4


def curve(aec: Canceller, out: Output, scenes: Scenes) -> np.ndarray:
    """The mean ERLE and S_PF (2, EXPONENTS)."""
    points = []
    for exponent in EXPONENTS:
        mask = out.mask**exponent
        raised = out._replace(near=metrics.postfiltered(aec, out.error, mask), mask=mask)
        found = measures.echo_measures(aec, raised, scenes)
        points.append([found[name].mean().item() for name in ("ERLE", "S_PF")])
    return np.array(points).T


def where_level(x: np.ndarray, y: np.ndarray, at: float) -> str:
    """The curve's y at an x that it passes."""
    order = x.argsort()
    return f"{np.interp(at, x[order], y[order]):.1f}" if x.min() <= at <= x.max() else "out of range"


def _figure(curves: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for name, points in curves.items():
        (line,) = axes.plot(*points, ".-", label=name)
        axes.plot(*points[:, EXPONENTS.index(1)], "o", color=line.get_color())
    axes.plot(PUBLISHED_ERLE, PUBLISHED_S_PF, "k*", markersize=12, label="published")
    axes.set(xlabel="ERLE, dB", ylabel="S_PF, dB")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs="+", default=["paper", "paper-joint"], metavar="NAME_OR_PATH")
    parser.add_argument("--scenes", type=positive, default=50)
    parser.add_argument("--figure", type=Path, default=Path("trade-off.png"), metavar="PNG")


def run(options: argparse.Namespace) -> None:
    scenes = measures.draw_plain_trial(Corpus(Folders.under(options.data), options.split), options.scenes).scenes
    models = {name: measures.load(name, choose_device(options.device)) for name in options.model}
    curves = {name: curve(aec, measures.with_network(aec, scenes), scenes) for name, aec in models.items()}
    curves["oracle mask"] = curve(*measures.with_oracle(scenes), scenes)
    print_table(
        ["dB", f"S_PF at an ERLE of {PUBLISHED_ERLE}", f"ERLE at an S_PF of {PUBLISHED_S_PF}"],
        (
            [name, where_level(erle, s_pf, PUBLISHED_ERLE), where_level(s_pf, erle, PUBLISHED_S_PF)]
            for name, (erle, s_pf) in curves.items()
        ),
    )
    save_figure(_figure(curves), options.figure)
