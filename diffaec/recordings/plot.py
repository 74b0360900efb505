"""The picture of a call, before and after."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from diffaec.config import SAMPLE_RATE
from diffaec.recordings.alignment import Alignment
from diffaec.recordings.audit import CELL_SECONDS
from diffaec.recordings.report import TO_MS, Report
from diffaec.recordings.timeline import FAR, MIC, NEAR, Timeline

RANGE_DB = 70
FORMATS = ("png", "pdf", "svg", "jpg")


def draw(
    timeline: Timeline, alignment: Alignment | None, removed: np.ndarray, report: Report, path: Path, name: Path
) -> None:
    """Write the picture to `path`, in the format that `name` suggests or else as PNG."""
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    *images, delay, reduction = figure.subplots(5, sharex=True, height_ratios=[2, 3, 3, 1.3, 1.3])
    levels = 10 * np.log10(timeline.spectra + 1e-14)
    time = (np.arange(levels.shape[1]) + 0.5) * timeline.column_seconds
    extent = (0, len(time) * timeline.column_seconds, 0, SAMPLE_RATE / 2000)
    for axes, row, title in zip(
        images, (FAR, MIC, NEAR), ("Far end, in step with its echo", "Before: microphone", "After"), strict=True
    ):
        top = max(np.percentile(levels[min(row, MIC)], 99.9), -20)  # before and after share one scale
        axes.imshow(
            levels[row].T,
            origin="lower",
            aspect="auto",
            extent=extent,
            vmin=top - RANGE_DB,
            vmax=top,
            cmap="magma",
        )
        axes.set_title(title, loc="left", fontsize=10)
        axes.set_ylabel("kHz")
    if alignment:
        delays = [TO_MS * alignment.offset_at(SAMPLE_RATE * second) for second in time]
        delay.plot(time, delays)
        delay.set_ylim(min(delays) - 10, max(delays) + 10 + 0.05 * np.ptp(delays))
    for gap in report.gaps:
        delay.axvspan(gap.start, gap.start + gap.seconds, color="0.85")
    delay.set_title(
        "Delay of the echo" + "; grey: gaps in the far end's file" * bool(report.gaps), loc="left", fontsize=10
    )
    delay.set_ylabel("ms")
    reduction.plot((np.arange(len(removed)) + 0.5) * CELL_SECONDS, removed, ".-", markersize=3)
    for stretch in report.stretches:
        reduction.axvspan(stretch.start, stretch.end, color="gold" if "found" in stretch.problem else "red", alpha=0.3)
    legend = "; yellow: no echo found; red: not removed" * bool(report.stretches)
    reduction.set_title(f"Echo removed{legend}", loc="left", fontsize=10)
    reduction.set(ylabel="dB", xlabel="seconds", ylim=(-5, 65), xlim=extent[:2])
    suffix = name.suffix.lower()[1:]
    figure.savefig(path, format=suffix if suffix in FORMATS else "png", dpi=90)
