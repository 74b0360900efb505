"""The `diffaec` command. Nothing heavy is imported until a verb needs it."""

import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from diffaec.cli.arguments import make_parser
from diffaec.cli.shared import report_error, stopping_as_interrupt
from diffaec.errors import FileError


def main(arguments: Sequence[str] | None = None) -> int:
    for console in (sys.stdout, sys.stderr):  # a file's name may hold what the console cannot show
        if isinstance(console, io.TextIOWrapper):
            console.reconfigure(errors="backslashreplace")
    options = make_parser().parse_args(arguments)
    try:
        with stopping_as_interrupt():
            return getattr(import_module(f"diffaec.cli.{options.verb}"), options.verb)(options)
    except FileError as error:
        report_error(error, getattr(options, "json", False))
        return 1
    except BrokenPipeError:  # whoever read the output has gone; Python would complain again when it flushes
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except ImportError as error:
        print(f"diffaec: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        with suppress(OSError):  # after a hang-up there is no console
            print("diffaec: interrupted", file=sys.stderr)
        return 130
