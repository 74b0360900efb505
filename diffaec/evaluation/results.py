"""The files of a comparison: each run's scores, which a resume reuses, and the table of all."""

import itertools
import json
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import nn

from diffaec import __version__
from diffaec.evaluation import tables
from diffaec.evaluation.runs import Job
from diffaec.evaluation.scoring import Scorer
from diffaec.evaluation.systems import as_system
from diffaec.progress import say
from diffaec.storage.files import atomic_write, writing
from diffaec.training import digest
from diffaec.training.recipe import BEST_MODEL

SCORES, RESULTS, TABLE, CURVES = "scores.json", "results.csv", "table.md", "curves.png"
MEASURING_PACKAGES = ("pesq", "pystoi", "speechmos")


def digest_of(scorer: Scorer) -> str:
    """Of the names and samples of its calls; empty if none can be read."""
    digests = [digest.of_code(vars(call)) for call in scorer.calls("reading the calls to score")]
    return digest.of_code(digests) if digests else ""


def scores_of(aec: nn.Module, job: Job, scorer: Scorer, calls_digest: str) -> list[dict[str, Any]]:
    """A row for each call. Those in the run's folder serve if nothing that they depend on has changed.

    A recipe's model is scored from its file, which the C library may run. A user's may hold more than its file does.
    """
    folder, system = job.out, job.out / BEST_MODEL if job.model is None else aec
    key = {
        "weights": digest.of_weights(aec.state_dict()),
        "calls": calls_digest,
        "measured by": [f"diffaec {__version__}", *(name for name in MEASURING_PACKAGES if find_spec(name))],
    }
    with suppress(OSError, ValueError, LookupError, TypeError):  # they are then made again
        if (stored := json.loads((folder / SCORES).read_bytes()))["of"] == key:
            return stored["rows"]
    found = scorer.rows({str(folder): as_system(system)}, f"scoring {folder}")
    rows = [{"call": row["mic"]} | {name: row[name] for name in row if name not in ("mic", "model")} for row in found]
    with atomic_write(folder / SCORES) as temporary:
        temporary.write_text(json.dumps({"of": key, "rows": rows}, indent=1) + "\n")
    return rows


def _set_aside(out: Path, results: bytes) -> None:
    """The files that are there, unless the new results hold every line of theirs."""
    there = [name for name in (RESULTS, TABLE, CURVES) if (out / name).exists()]
    earlier = set((out / RESULTS).read_bytes().splitlines()) if RESULTS in there else set()
    if there and not (earlier and earlier <= set(results.splitlines())):
        aside = next(path for number in itertools.count(1) if not (path := out / f"earlier-{number}").exists())
        aside.mkdir()
        for name in there:
            (out / name).rename(aside / name)
        say(f"diffaec: {out} held other results, which are now in {aside}")


def write(out: Path, rows: Sequence[dict[str, Any]], table: str, figure: Any) -> None:
    results = tables.as_csv([list(rows[0]), *(row.values() for row in rows)])
    contents = {name: text.encode(errors="backslashreplace") for name, text in ((RESULTS, results), (TABLE, table))}
    with writing(out):
        _set_aside(out, contents[RESULTS])
    for name, content in contents.items():
        with atomic_write(out / name) as temporary:
            temporary.write_bytes(content)
    with atomic_write(out / CURVES) as temporary:
        figure.savefig(temporary, format="png", dpi=90)
