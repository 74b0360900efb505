"""Rows of text as Markdown, CSV or LaTeX. The first row is the header."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any

FORMATS = ("markdown", "csv", "latex")
_IN_LATEX = {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "−": "$-$"}


def markdown_row(cells: Iterable[str]) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def markdown(rows: Sequence[Sequence[str]]) -> str:
    return "".join(f"{markdown_row(row)}\n" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()


def latex(rows: Sequence[Sequence[str]]) -> str:
    def escaped(cell: str) -> str:
        cell = re.sub(r"[\\^~−&%$#_{}]", lambda found: _IN_LATEX.get(found[0], f"\\{found[0]}"), cell)
        return re.sub(r"(?<![\w.])-(?=\d)", "$-$", cell)

    header, *body = (" & ".join(map(escaped, row)) + r" \\" for row in rows)
    lines = [rf"\begin{{tabular}}{{l{'r' * (len(rows[0]) - 1)}}}", r"\hline", header, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, "\\end{tabular}\n"])
