"""The command line of the benchmarks."""

import argparse
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

QUESTIONS = {
    "paper": "the paper's Table I and Figure 2",
    "shortfall": "why a model falls short of that table: speakers, rooms or method?",
    "conditions": "the same measures with another mixer, other voices and other levels",
    "trade_off": "ERLE against S_PF, as the mask is made harder or softer",
    "mixers": "does a model's lead hold on scenes that other code mixed?",
    "study": "separate, detached or joint training, at equal compute?",
    "real": "AECMOS on real calls, beside AEC3 and SpeexDSP",
    "talker": "how well a known talker survives real echo",
    "noise": "speech in noise, the room in the echo-only result, and the speech probability",
    "faults": "delay, drift, silence, distortion and levels, beside the same peers",
    "high_band": "the band above 8 kHz, in simulated and in real calls",
    "realism": "does the filter remove as much of the scenes' echo as of real echo?",
    "parts": "what each part of the default model buys",
    "cascade": "what joint training gives a network for whole sequences behind the filter",
    "asr": "word error rate in double talk",
    "adapt": "what adapting to a device buys",
    "meeting": "a long meeting with gaps and drift: echo, time and memory",
    "speed": "the cost of training and of live use",
    "gpu": "does training work on a GPU, and how fast?",
    "scoring": "how fast a user's own model is scored",
    "feed": "how fast scenes are mixed",
    "length": "the memory and time of cleaning long files",
    "tables": "run the manual's commands, and write their tables into it",
}
SPLITS = ("valid", "hard", "fullband", "test")  # only the real calls have the middle two
WITHOUT_DATA = ("study", "speed", "gpu", "length", "tables")


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    questions = parser.add_subparsers(dest="name", required=True)
    for name, summary in QUESTIONS.items():
        question = questions.add_parser(name, help=summary, description=summary)
        question.add_argument(
            "--data", type=Path, metavar="DIR", required=name not in WITHOUT_DATA, help="see docs/training.md"
        )
        if name not in WITHOUT_DATA:
            question.add_argument("--split", choices=SPLITS, default="test", help="never tune on test")
        if name not in ("length", "meeting", "high_band", "scoring", "tables"):  # they run other processes, on the CPU
            question.add_argument("--device", default="auto" if name == "gpu" else "cpu", help="cpu, cuda or auto")
        if arguments[:1] == [name]:
            module = importlib.import_module(f"benchmarks.{name}")
            module.add_arguments(question)
    options = parser.parse_args(arguments)
    try:
        module.run(options)
    except ValueError as error:
        print(f"benchmarks: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
