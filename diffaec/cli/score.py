"""`diffaec score`: measure models on a folder of calls."""

import argparse
import json
import math
import sys
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from diffaec import metrics
from diffaec.cli.shared import report_error
from diffaec.config import SAMPLE_RATE
from diffaec.errors import FileError
from diffaec.runtime import Stream
from diffaec.scenes.calls import find_calls

MEASURES = ("erle_db", "pesq", "si_sdr_db", "talker_level_db")


def _pesq(near: Tensor, out: Tensor) -> Tensor:
    """The mean over pieces as long as PESQ takes. A talker who is muted gets the lowest score."""
    count = -(-len(near) // (metrics.LONGEST_PESQ_SECONDS * SAMPLE_RATE))
    if len(near) < SAMPLE_RATE / 4 or not find_spec("pesq"):
        return torch.tensor(torch.nan)
    pairs = zip(near.tensor_split(count), out.tensor_split(count), strict=True)
    return torch.stack(
        [metrics.pesq(a, b) if b.any() or not a.any() else torch.tensor(1.0) for a, b in pairs]
    ).nanmean()


def measure(stream: Stream, mic: np.ndarray, far: np.ndarray, near: np.ndarray | None) -> dict[str, float | None]:
    """With the truth, all that differs from the talker counts as echo. None is for what has no value."""
    heard = torch.from_numpy(mic)
    out = torch.from_numpy(np.concatenate([stream.process(mic, far), stream.flush()])[stream.latency :]).float()
    if near is None:
        return {"erle_db": metrics.erle(heard, out).item()}
    said = torch.from_numpy(near)
    found = [metrics.erle(heard - said, out - said)]
    found += [
        function(said, out) if near.any() else torch.tensor(torch.nan)
        for function in (_pesq, metrics.si_sdr, metrics.talker_level)
    ]
    return {name: value.item() if value.isfinite() else None for name, value in zip(MEASURES, found, strict=True)}


def _line(label: str, figures: dict[str, float | None]) -> str:
    return f"{label}: " + ", ".join(f"{name} {value:.2f}" for name, value in figures.items() if value is not None)


def score(options: argparse.Namespace) -> int:
    torch.set_num_threads(1)
    found, streams = find_calls(options.folder), {model: Stream(model) for model in options.model or ["default"]}
    calls = found.with_splits().of(options.split) if options.split else found.calls
    if not calls:
        raise FileError(options.folder, f"has no calls in the {options.split} split")
    if any(call.near for call in calls) and not find_spec("pesq"):
        print("diffaec: warning: there is no PESQ without the [score] extra", file=sys.stderr)
    results: dict[str, list[dict[str, float | None]]] = {model: [] for model in streams}
    for call in calls:
        try:
            mic, far, near, _ = call.read()
            for model, stream in streams.items():
                results[model].append(figures := measure(stream, mic, far, near))
                record = {"mic": str(call.mic), "model": model} | figures
                print(json.dumps(record) if options.json else _line(f"{call.mic}, {model}", figures), flush=True)
        except ValueError as error:
            found.skipped.append(error if isinstance(error, FileError) else FileError(call.mic, str(error)))
    for problem in found.skipped:
        report_error(problem, False)
    for model, rows in results.items():
        columns = {name: [value for row in rows if (value := row.get(name)) is not None] for name in MEASURES}
        for label, pool in (("mean", lambda values: math.fsum(values) / len(values)), ("worst", min)):
            figures = {name: pool(values) for name, values in columns.items() if values}
            print(
                _line(f"{model}, {label} of {len(rows)} calls", figures),
                file=sys.stderr if options.json else sys.stdout,
            )
    return 1 if found.skipped else 0
