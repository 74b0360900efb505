"""The picture of a call, before and after."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from diffaec.config import SAMPLE_RATE
from diffaec.recordings.timeline import FAR, MIC, NEAR, Timeline

RANGE_DB = 70
FORMATS = ("png", "pdf", "svg", "jpg")


def draw(timeline: Timeline, path: Path, name: Path) -> None:
    """Write the picture to `path`, in the format that `name` suggests or else as PNG."""
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    *images, delay, reduction = figure.subplots(5, sharex=True, height_ratios=[2, 3, 3, 1.3, 1.3])
    levels = 10 * np.log10(timeline.spectra + 1e-14)
    time = (np.arange(len(timeline.delay)) + 0.5) * timeline.column_seconds
    extent = (0, len(time) * timeline.column_seconds, 0, SAMPLE_RATE / 2000)
    for axes, row, title in zip(images, (FAR, MIC, NEAR), ("Far end", "Before: microphone", "After"), strict=True):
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
    delay.plot(time, 1000 * timeline.delay)
    delay.set_title("Delay of the echo", loc="left", fontsize=10)
    delay.set_ylabel("ms")
    if np.isfinite(timeline.delay).any():
        delay.set_ylim(1000 * np.nanmin(timeline.delay) - 10, 1000 * np.nanmax(timeline.delay) + 10)
    reduction.plot(time, timeline.reduction_over_time())
    reduction.set_title("Echo reduction: microphone over output", loc="left", fontsize=10)
    reduction.set(ylabel="dB", xlabel="seconds")
    suffix = name.suffix.lower()[1:]
    figure.savefig(path, format=suffix if suffix in FORMATS else "png", dpi=90)
