"""`diffaec demo`: clean the call that ships in the package."""

import argparse
from pathlib import Path

from diffaec.audio.tracks import Track
from diffaec.audio.writing import write_like
from diffaec.cli.cancel import clean_and_report
from diffaec.cli.shared import make_folder

DEMO_CALL = Path(__file__).parents[1] / "demo_call"


def demo(options: argparse.Namespace) -> int:
    folder = options.output
    make_folder(folder)
    mic, far = Track.open(DEMO_CALL / "mic.flac"), Track.open(DEMO_CALL / "far.flac")
    clean_and_report(mic.path, far.path, folder / "after.wav", False, model=options.model, plot=folder / "demo.png")
    for name, track in (("before.wav", mic), ("far.wav", far)):
        with write_like(folder / name, track) as writer:
            for chunk in track.chunks():
                writer.write(chunk)
    print(f"Listen to before.wav and after.wav in {folder}, and look at demo.png.")
    return 0
