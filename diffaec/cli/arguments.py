"""The command line's verbs and options."""

import argparse
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from diffaec import __version__
from diffaec.audio.pcm import FORMATS as PCM_FORMATS
from diffaec.config import NOISE_REDUCTION_DB, checked_noise_reduction

CANCEL_FORMS = """\
forms:
  diffaec cancel MIC FAR -o OUT
  diffaec cancel BOTH --mic-channel 0 --far-channel 1 -o OUT
  diffaec cancel BOTH.mkv --mic-track 0 --far-track 1 -o OUT
  diffaec cancel FOLDER -o FOLDER      pairs named ID_mic and ID_lpb (or ID_far)

WAV, FLAC, Ogg, AIFF, MP3, m4a, mp4, WebM, mkv and more, at 8 to 96 kHz, with up to 32 channels.
Exit code: 0 done, 1 a file could not be used, 2 wrong usage, 130 interrupted."""


def _channels(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"expected channel numbers from 0, such as 0 or 0,1; got {text!r}")
    return [int(part) for part in text.split(",")]


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"expected a whole number from {least}, got {text!r}")
        return int(text)

    return parse


def _milliseconds(text: str) -> float:
    with suppress(ValueError):
        if abs(float(text)) < 1e9:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected milliseconds, such as 250 or -1200.5; got {text!r}")


def _decibels(text: str) -> float:
    try:
        return checked_noise_reduction(float(text), True)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from error


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="diffaec", description="Remove a loudspeaker's echo from a microphone.")
    parser.add_argument("--version", action="version", version=f"diffaec {__version__}")
    verbs = parser.add_subparsers(dest="verb", required=True)

    cancel = verbs.add_parser(
        "cancel",
        help="clean a recording, or a folder of them",
        epilog=CANCEL_FORMS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    cancel.add_argument("mic", type=Path, metavar="MIC", help="the microphone's recording, or a folder of pairs")
    cancel.add_argument("far", type=Path, metavar="FAR", nargs="?", help="the far end: what the loudspeaker played")
    cancel.add_argument("-o", "--output", type=Path, metavar="OUT", required=True, help="its name sets the format")
    cancel.add_argument("--mic-channel", type=_channels, metavar="N[,N]", help="which channels, counted from 0")
    cancel.add_argument("--far-channel", type=_channels, metavar="N[,N]", help="likewise for the far end")
    cancel.add_argument("--mic-track", type=_whole(0), metavar="N", help="which audio track of a container, from 0")
    cancel.add_argument("--far-track", type=_whole(0), metavar="N", help="likewise for the far end")
    cancel.add_argument("--raw-rate", type=_whole(1), metavar="HZ", help="of files with no header")
    cancel.add_argument(
        "--raw-format", choices=PCM_FORMATS, default="s16le", metavar="FORMAT", help="s16le, f32le, ..."
    )
    cancel.add_argument("--raw-channels", type=_whole(1), default=1, metavar="N")
    cancel.add_argument("--shift-ms", type=_milliseconds, metavar="MS", help="delay the far end by this; do not align")
    cancel.add_argument("--causal", action="store_true", help="give a stream's result: no looking ahead, no aligning")
    cancel.add_argument("--linear", action="store_true", help="give the linear filter's error, as for a beamformer")
    cancel.add_argument("--plot", type=Path, metavar="PNG", help="draw the call; for a folder, a folder of pictures")
    cancel.add_argument("--json", action="store_true", help="print one JSON object for each call")

    demo = verbs.add_parser("demo", help="clean a small call that ships with diffaec")
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        default=Path("diffaec-demo"),
        help="default: %(default)s",
    )

    export = verbs.add_parser("export", help="write a model as one ONNX file, for live use")
    export.add_argument("-o", "--output", type=Path, metavar="ONNX", required=True)

    train = verbs.add_parser("train", help="train a model; the same command again resumes")
    train.add_argument(
        "recipe", type=Path, metavar="RECIPE", help="a TOML file, or a shipped name such as joint or default"
    )
    train.add_argument("--out", type=Path, metavar="DIR", required=True, help="for the model, checkpoint and logs")
    train.add_argument("--data", type=Path, metavar="DIR", help="holds speech/ and rir/, and may hold more; or demo")
    train.add_argument("--calls", type=Path, metavar="DIR", help="recorded calls, in place of simulated ones")
    train.add_argument("--speech", type=Path, metavar="DIR", help="speech, such as LibriSpeech, in place of DIR/speech")
    train.add_argument("--rooms", type=Path, metavar="DIR", help="room responses, in place of DIR/rir")
    train.add_argument("--steps", type=_whole(1), metavar="N", help="of the whole run, over all its stages")
    train.add_argument("--seconds", type=float, metavar="S", help="of training, likewise")
    train.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a recipe key")

    data = verbs.add_parser("data", help="fetch public speech, rooms and noise to train on; the same command resumes")
    data.add_argument("folder", type=Path, metavar="DIR", help="what `train --data` then takes")
    data.add_argument("--hours", type=int, choices=(100, 460, 960), default=460, help="of speech; default: %(default)s")
    data.add_argument("--only", nargs="+", choices=("speech", "rir", "noise"), help="noise comes with music")
    data.add_argument("--mirror", metavar="URL", help="of https://www.openslr.org/resources")
    data.add_argument("--list", action="store_true", help="show the corpora and their licences, and fetch nothing")

    score = verbs.add_parser("score", help="measure cancellers on a folder of calls")
    score.add_argument("folder", type=Path, metavar="DIR", help="calls, laid out as for train --calls")
    score.add_argument(
        "--model", nargs="+", action="extend", metavar="NAME_OR_PATH", help="or aec3, speex or none; default: default"
    )
    score.add_argument(
        "--outputs", nargs="+", action="extend", default=[], type=Path, metavar="DIR", help="another system's results"
    )
    score.add_argument("--rate", type=int, choices=(16000, 48000), help="default: 48000 for real calls at that rate")
    score.add_argument("--format", choices=("markdown", "csv", "latex"), help="print only the summary, in this form")
    score.add_argument("--split", choices=("train", "valid", "test"), help="default: all calls")
    score.add_argument("--json", action="store_true", help="print one JSON object for each call and model")

    compare = verbs.add_parser(
        "compare", help="train variants and score them on the same calls; the same command resumes"
    )
    compare.add_argument("recipe", nargs="+", metavar="RECIPE", help="as for train; several are each a variant")
    compare.add_argument("--vary", action="append", default=[], metavar="KEY=A,B", help="a recipe key and its values")
    compare.add_argument("--seeds", type=_whole(1), default=3, metavar="N", help="default: %(default)s")
    compare.add_argument("--out", type=Path, metavar="DIR", default=Path("runs/compare"), help="default: %(default)s")
    compare.add_argument("--data", type=Path, metavar="DIR", help="speech and rooms to simulate calls from; or demo")
    compare.add_argument("--calls", type=Path, metavar="DIR", help="with --data, to score on; without, to train on too")
    compare.add_argument("--speech", type=Path, metavar="DIR", help="as for train")
    compare.add_argument("--steps", type=_whole(1), metavar="N", help="of each run, over all its stages")
    compare.add_argument("--seconds", type=float, metavar="S", help="of training for each run, in place of equal steps")
    compare.add_argument("--test-scenes", type=_whole(1), metavar="N", help="simulated calls to score on; default: 24")
    compare.add_argument("--device", nargs="+", action="extend", metavar="NAME", help="to spread the runs over")
    compare.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a key of every variant"
    )

    check = verbs.add_parser("check", help="check a GPU against the CPU, and measure its speed")
    check.add_argument("--model", nargs="+", default=["default", "paper"], metavar="NAME_OR_PATH")
    check.add_argument("--batch", type=_whole(1), default=16, metavar="N")
    check.add_argument("--eager", action="store_true", help="leave out the compiled step, which takes minutes")

    for verb in (train, check):
        verb.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
    for verb in (cancel, demo, export):
        verb.add_argument(
            "--model",
            default="default",
            metavar="NAME_OR_PATH",
            help="default, default-1, default-2, default-3, paper, paper-joint or a file",
        )
    for verb in (cancel, export):
        verb.add_argument(
            "--noise-reduction",
            type=_decibels,
            metavar="DB",
            help=f"the most by which the room is lowered; 0 removes only the echo; default: {NOISE_REDUCTION_DB:g}",
        )
        verb.add_argument(
            "--no-comfort-noise", dest="comfort_noise", action="store_false", help="for a model that adds any"
        )
    return parser
