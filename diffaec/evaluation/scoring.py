"""Several systems on the same calls."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm

from diffaec.errors import FileError
from diffaec.evaluation import summary
from diffaec.evaluation.calls import SCENARIOS, call_set
from diffaec.evaluation.intervals import Estimate
from diffaec.evaluation.measures import measure
from diffaec.evaluation.systems import as_system, result_of

UNNAMED = (
    f"warning: a call with no _near file, and none of {', '.join(SCENARIOS)} in its name, "
    "is taken to hold the far end alone, and gets no AECMOS"
)


@dataclass
class Scores:
    """The measures of each system on each call.

    Attributes:
        rows: one for each call and system, with the keys of `diffaec score --json`.
        skipped: a `FileError` for each file that could not be used.
    """

    rows: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[FileError] = field(default_factory=list)

    def _figures(self) -> list[summary.Figure]:
        return list(summary.figures(self.rows, "model", "mic"))

    def means(self) -> dict[str, dict[str, Estimate]]:
        """For each system, each figure of the table: its `mean`, and the `low` and `high` ends of its interval."""
        found: dict[str, dict[str, Estimate]] = {}
        for figure in self._figures():
            found.setdefault(figure.system, {})[figure.name] = figure.value
        return found

    def table(self, format: str = "markdown") -> str:
        """Means with 95 % intervals, and paired differences from the first system; as "markdown", "csv" or "latex"."""
        return summary.table(self._figures(), format)

    def __str__(self) -> str:
        return self.table()

    _repr_markdown_ = __str__


def score(
    calls: Any,
    systems: Mapping[str, Any] | None = None,
    *,
    split: str | None = None,
    rate: int | None = None,
    on_row: Callable[[dict[str, Any]], None] | None = None,
) -> Scores:
    """Run each system on each call from a cold start, and take each measure that means something for that call.

    A call of which a file cannot be used is left out for all systems, and named on standard error.

    Args:
        calls: a folder; scenes; or a Dataset of (mic, far, near) at 16 kHz, or of dicts that may also have "echo".
        systems: by their labels. Each is a shipped name, a model file, a module, a function of two arrays, "aec3",
            "speex", "none", or a folder of another system's outputs. By default the default model.
        split: only a folder's "train", "valid" or "test" calls.
        rate: 16000 or 48000. By default 48000 for a folder of real calls at that rate.
        on_row: is given each row as soon as it is known.
    """
    if not isinstance(systems := {"default": "default"} if systems is None else systems, Mapping) or not systems:
        raise ValueError(
            f'expected some systems by their labels, such as {{"mine": aec}}; got {type(systems).__name__}'
        )
    found, said = call_set(calls, split, rate), set[str]()
    scores, ready = Scores(), {name: as_system(system, found.folder) for name, system in systems.items()}

    def warn(cause: object) -> None:
        if str(cause) not in said:
            said.add(str(cause))
            tqdm.write(f"diffaec: {cause}", sys.stderr)

    def skip(error: FileError) -> None:
        scores.skipped.append(error)
        warn(error)

    for error in found.skipped:
        skip(error)
    for read in tqdm(found.readers, desc="scoring", unit="call", leave=False, disable=None):
        try:
            call = read()
            results = {name: result_of(system, name, call) for name, system in ready.items()}
        except FileError as error:
            skip(error)
            continue
        if call.scenario is None:
            warn(UNNAMED)
        for name, out in results.items():
            aec = ready[name].model() if call.echo is not None else None
            figures = measure(call, out, aec, lambda error: warn(f"warning: {error}"))
            scores.rows.append({"mic": call.name, "model": name, "scenario": call.scenario} | figures)
            if on_row:
                on_row(scores.rows[-1])
    return scores
