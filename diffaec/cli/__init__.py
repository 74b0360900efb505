"""The `diffaec` command. Nothing heavy is imported until a verb needs it."""

import argparse
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from diffaec import __version__
from diffaec.cli.shared import report_error
from diffaec.errors import FileError

CANCEL_FORMS = """\
forms:
  diffaec cancel MIC FAR -o OUT
  diffaec cancel BOTH --mic-channel 0 --far-channel 1 -o OUT
  diffaec cancel FOLDER -o FOLDER      pairs named ID_mic and ID_lpb (or ID_far)

WAV, FLAC, Ogg, AIFF or MP3, at 8 to 96 kHz, with up to 32 channels.
Exit code: 0 done, 1 a file could not be used, 2 wrong usage, 130 interrupted."""


def _channels(text: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(",")):
        raise argparse.ArgumentTypeError(f"expected channel numbers from 0, such as 0 or 0,1; got {text!r}")
    return [int(part) for part in text.split(",")]


def _parser() -> argparse.ArgumentParser:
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

    for verb in (cancel, demo, export):
        verb.add_argument(
            "--model", default="default", metavar="NAME_OR_PATH", help="default, paper, paper-joint or a file"
        )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    # Being told to stop must unwind as Ctrl-C does, which removes the unfinished output.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        try:
            return getattr(import_module(f"diffaec.cli.{options.verb}"), options.verb)(options)
        except FileError as error:
            report_error(error, getattr(options, "json", False))
            return 1
    except KeyboardInterrupt:
        print("diffaec: interrupted", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
