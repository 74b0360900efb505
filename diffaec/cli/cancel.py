"""`diffaec cancel`: clean a recording, or a folder of them."""

import argparse
import dataclasses
import json
import os
import sys
from pathlib import Path
from typing import Any

from diffaec import recordings
from diffaec.audio.pairing import RESULT_MARK, find_pairs
from diffaec.audio.writing import FORMATS
from diffaec.cli.shared import blaming, make_folder, report_error
from diffaec.errors import FileError
from diffaec.live.choice import open_engine
from diffaec.live.engine import Linear
from diffaec.storage.files import protect


def clean_and_report(mic: Path, far: Path | None, output: Path, as_json: bool, **settings: Any) -> None:
    report = recordings.cancel(mic, far, output, **settings)
    for warning in report.warnings:
        print(f"diffaec: warning: {mic}: {warning}", file=sys.stderr)
    record = {"mic": str(mic), "far": str(far or mic), "output": str(output)} | dataclasses.asdict(report)
    print(json.dumps(record) if as_json else f"{output}: {report.summary()}", flush=True)


def _settings(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `recordings.cancel`. A model that cannot serve is refused here, and not for each call."""
    with blaming(options.model):
        engine = open_engine(options.model, options.comfort_noise)
        if options.noise_reduction is not None:
            (Linear(engine) if options.linear else engine).set_noise_reduction(options.noise_reduction)
    pcm = recordings.Pcm(options.raw_rate, options.raw_format, options.raw_channels) if options.raw_rate else None
    same = ("model", "comfort_noise", "plot", "mic_track", "far_track", "shift_ms", "causal", "linear")
    renamed = {"mic_channels": options.mic_channel, "far_channels": options.far_channel, "pcm": pcm}
    return {name: getattr(options, name) for name in same} | renamed | {"noise_reduction_db": options.noise_reduction}


def _cancel_folder(options: argparse.Namespace) -> int:
    skipped: list[FileError] = []
    pairs, problems = find_pairs(options.mic, skipped, two_tracks=(options.mic_track or 0) != (options.far_track or 0))
    settings = _settings(options)
    for folder in filter(None, (options.output, options.plot)):
        make_folder(folder)
    for note in skipped:
        print(f"diffaec: skipped: {note}", file=sys.stderr)
    for problem in problems:
        report_error(problem, options.json)
    inputs = {os.path.realpath(path): path for pair in pairs for path in (pair.mic, pair.far)}
    if options.output.samefile(options.mic):  # there, a file named like a result may be a clean reference
        inputs |= {os.path.realpath(note.path): Path(note.path) for note in skipped}
    failed = 0
    for pair in pairs:
        try:
            suffix = pair.mic.suffix.replace(".opus", ".ogg")
            output = options.output / f"{pair.name}{RESULT_MARK}{suffix if suffix.lower() in FORMATS else '.wav'}"
            plot = options.plot / f"{pair.name}.png" if options.plot else None
            for path in filter(None, (output, plot)):
                protect([inputs.get(os.path.realpath(path), pair.mic)], path)
                make_folder(path.parent)
            clean_and_report(pair.mic, pair.far, output, options.json, **settings | {"plot": plot})
        except FileError as error:
            failed += 1
            report_error(error, options.json)
    if not options.json:
        print(f"{len(pairs) - failed} cleaned, {failed} failed, {len(problems)} unpaired")
    return 1 if failed or problems else 0


def cancel(options: argparse.Namespace) -> int:
    if options.far is None and options.mic.is_dir():
        return _cancel_folder(options)
    clean_and_report(options.mic, options.far, options.output, options.json, **_settings(options))
    return 0
