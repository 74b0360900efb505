"""Writes the manual's tables. A fenced command of a benchmark owns the tables up to the next fence or heading."""

import argparse
import itertools
import re
import shlex
import tempfile
from pathlib import Path

from benchmarks.shared.processes import HERE, run_in
from diffaec.storage.files import atomic_write
from diffaec.storage.shipped import SHIPPED

SECTION = re.compile(r"^```\n(python -m benchmarks (?!tables)[^\n]*)\n```\n(.*?)(?=^```|^#|\Z)", re.M | re.S)
TABLE = re.compile(r"(?:^\|.*\n)+", re.M)


def typeset(table: str) -> str:
    table = re.sub(r"(?<![\w-])-(?=0\.0+\b|0 )", "", table)
    table = re.sub(r"(?<![\w-])-(?=\d)", "−", table)
    names = "|".join(sorted(SHIPPED, key=len, reverse=True))
    return re.sub(rf"(?<=\| )({names})(?= \||, offline|: [fb])", r"`\1`", table)


def with_tables(page: str, command: str, printed: str) -> str:
    """The page, with the tables that `command` has printed in place of those that it owns."""

    def rewritten(section: re.Match[str]) -> str:
        if section[1] != command:
            return section[0]
        prose, tables = TABLE.split(section[2]), [typeset(table) for table in TABLE.findall(printed)]
        body = "\n".join(itertools.chain(*itertools.zip_longest(prose, tables, fillvalue="")))
        body = re.sub(r"\n{3,}", "\n\n", f"```\n{command}\n```\n{body}\n")
        return body if section.end() < len(page) else body.rstrip() + "\n"

    return SECTION.sub(rewritten, page)


def commands(page: str) -> list[str]:
    return [command for command, body in SECTION.findall(page) if TABLE.search(body)]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("only", nargs="+", metavar="TEXT", help="run the commands that hold one of these")


def run(options: argparse.Namespace) -> None:
    found = [(path, command) for path in sorted(HERE.glob("docs/**/*.md")) for command in commands(path.read_text())]
    chosen = [(path, command) for path, command in found if any(text in command for text in options.only)]
    if not chosen:
        raise ValueError("no table's command holds that. They are:\n" + "\n".join(command for _, command in found))
    for path, command in chosen:
        with tempfile.TemporaryDirectory() as out:
            given, words = {"DATA": options.data, "OUT": Path(out)}, shlex.split(command)
            if missing := [word for word in words if word in given and not given[word]]:
                raise ValueError(f"give a folder for {missing[0]} in: {command}")
            printed = run_in(HERE, *(given[word].resolve() if word in given else word for word in words[1:]))
        with atomic_write(path) as temporary:
            temporary.write_text(with_tables(path.read_text(), command, printed))
        print(f"{path.name}: {command}", flush=True)
