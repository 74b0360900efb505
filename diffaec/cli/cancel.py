"""`diffaec cancel`: clean a recording, or a folder of them."""

import argparse
import dataclasses
import functools
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from diffaec.cli.shared import load_model, make_folder, protect, report_error
from diffaec.errors import FileError
from diffaec.recordings.pairing import RESULT_MARK, find_pairs
from diffaec.recordings.tracks import Track

if TYPE_CHECKING:
    from diffaec.models.canceller import Canceller
    from diffaec.recordings.cleaning import Report


def _summary(report: "Report") -> str:
    parts = ["no delay found" if report.delay_ms is None else f"delay {report.delay_ms:.0f} ms"]
    if report.shift_ms:
        parts[0] += f" (offset of {report.shift_ms / 1000:+.2f} s corrected)"
    if report.echo_removed_db is not None:
        parts.append(f"{report.echo_removed_db:.1f} dB of echo removed")
    return ", ".join([*parts, f"{report.seconds:.1f} s at {report.times_real_time:.1f} times real time"])


def clean_and_report(
    model: Callable[[], "Canceller"], mic: Track, far: Track, output: Path, plot: Path | None, as_json: bool
) -> None:
    from diffaec.recordings.cleaning import clean

    report = clean(model(), mic, far, output, plot)
    for warning in report.warnings:
        print(f"diffaec: warning: {mic.path}: {warning}", file=sys.stderr)
    record: dict[str, Any] = {"mic": str(mic.path), "far": str(far.path), "output": str(output)}
    print(
        json.dumps(record | dataclasses.asdict(report)) if as_json else f"{output}: {_summary(report)}",
        flush=True,
    )


def _cancel_folder(options: argparse.Namespace) -> int:
    pairs, problems = find_pairs(options.mic)
    aec = load_model(options.model)
    for folder in filter(None, (options.output, options.plot)):
        make_folder(folder)
    for problem in problems:
        report_error(problem, options.json)
    inputs = {os.path.realpath(path): path for pair in pairs for path in (pair.mic, pair.far)}
    failed = 0
    for pair in pairs:
        try:
            mic, far = Track.open(pair.mic, options.mic_channel), Track.open(pair.far, options.far_channel)
            output = options.output / f"{pair.name}{RESULT_MARK}{pair.mic.suffix.replace('.opus', '.ogg')}"
            plot = options.plot / f"{pair.name}.png" if options.plot else None
            for path in filter(None, (output, plot)):
                protect([inputs.get(os.path.realpath(path), pair.mic)], path)
                make_folder(path.parent)
            clean_and_report(lambda: aec, mic, far, output, plot, options.json)
        except FileError as error:
            failed += 1
            report_error(error, options.json)
    if not options.json:
        print(f"{len(pairs) - failed} cleaned, {failed} failed, {len(problems)} unpaired")
    return 1 if failed or problems else 0


def cancel(options: argparse.Namespace) -> int:
    if options.far is None and options.mic.is_dir():
        return _cancel_folder(options)
    mic = Track.open(options.mic, options.mic_channel)
    if options.far is None and (options.mic_channel is None or options.far_channel is None):
        raise FileError(options.mic, "needs a FAR file, or both --mic-channel and --far-channel")
    far = Track.open(options.far or options.mic, options.far_channel)
    protect([mic.path, far.path, Path(options.model)], options.output, options.plot)
    clean_and_report(functools.partial(load_model, options.model), mic, far, options.output, options.plot, options.json)
    return 0
