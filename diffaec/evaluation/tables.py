"""Rows of text as Markdown, CSV or LaTeX. The first row is the header, and no name in them turns into markup."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

FORMATS = ("markdown", "csv", "latex")
_IN_LATEX = {
    "\\": r"\textbackslash{}",
    "^": r"\^{}",
    "~": r"\~{}",
    "−": "$-$",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "`": r"\`{}",
    "-": "-{}",  # before another, with which it would join to a dash
}


def markdown_row(cells: Iterable[str]) -> str:
    """Of cells that are Markdown already."""
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def as_markdown(text: str) -> str:
    """An underscore within a word is no markup, and nor are brackets unless a link follows."""
    return re.sub(r"[\\`*<>&~$]|(?<![^\W_])_|_(?![^\W_])|(?<=\])[(\[]", r"\\\g<0>", " ".join(text.splitlines()))


def markdown(rows: Sequence[Sequence[str]]) -> str:
    return "".join(f"{markdown_row(map(as_markdown, row))}\n" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""
    cells = ([re.sub(r"^(?=\s*[=+@-])", "'", cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(cells)
    return text.getvalue()


def latex(rows: Sequence[Sequence[str]]) -> str:
    def escaped(cell: str) -> str:
        cell = re.sub(r"[\\^~−|<>`&%$#_{}]|-(?=-)", lambda found: _IN_LATEX.get(found[0], f"\\{found[0]}"), cell)
        return re.sub(r"(?<![\w.])-(?=\d)", "$-$", cell)

    header, *body = (" & ".join(map(escaped, row)) + r" \\" for row in rows)
    lines = [rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}", r"\hline", header, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, "\\end{tabular}\n"])
