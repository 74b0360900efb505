"""`diffaec data`: fetch public corpora to train on."""

import argparse
import sys

from diffaec.audio.finding import is_named_as_audio, walk
from diffaec.corpora.public_data import ARCHIVES, OPENSLR, fetch


def data(options: argparse.Namespace) -> int:
    mirror = options.mirror or OPENSLR
    if not mirror.startswith(("http://", "https://")):
        print(f"diffaec: --mirror must begin with http:// or https://, got {mirror!r}", file=sys.stderr)
        return 2
    wanted = [
        each for each in ARCHIVES if each.from_hours <= options.hours and each.kind in (options.only or each.kind)
    ]
    for archive in wanted:
        print(f"{archive.kind}: {archive.name}, about {archive.gigabytes:g} GB. {archive.credit}", flush=True)
    if not options.list:
        for archive in wanted:
            fetch(archive, options.folder, mirror)
        if any(map(is_named_as_audio, walk(options.folder / "speech"))):
            print(f"Ready. Train with: diffaec train gpu/default --data {options.folder} --out runs/default")
        else:
            print("Fetched. Training also needs speech: fetch it with --only speech, or name yours with --speech")
    return 0
