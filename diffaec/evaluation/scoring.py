"""Several systems on the same calls."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from diffaec.corpora.calls import SCENARIOS
from diffaec.corpora.skipping import by_cause
from diffaec.errors import FileError
from diffaec.evaluation import summary
from diffaec.evaluation.calls import TRAINED_ON, Call, CallSet, call_set
from diffaec.evaluation.intervals import Estimate
from diffaec.evaluation.measures import measure
from diffaec.evaluation.outputs import Outputs
from diffaec.evaluation.systems import BATCH_CALLS, BATCH_SAMPLES, System, as_system, result_of, run_ahead
from diffaec.progress import say, shown
from diffaec.training.record import calls_trained_on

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
        latency_ms: for each folder of outputs, by its label, the latency that was measured and removed.
    """

    rows: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[FileError] = field(default_factory=list)
    latency_ms: dict[str, float] = field(default_factory=dict)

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


class Scorer:
    """Scores systems on one set of calls. It says each warning once, and notes each file that it leaves out."""

    def __init__(self, calls: CallSet) -> None:
        self._calls, self._said, self.skipped = calls, set[str](), list(calls.skipped)
        trained_on = [error for error in calls.skipped if error.cause == TRAINED_ON]
        for line in (*by_cause(trained_on), *(error for error in calls.skipped if error.cause != TRAINED_ON)):
            self.warn(line)
        for error in calls.warnings:
            self.warn(f"warning: {error}")

    def warn(self, cause: object) -> None:
        if str(cause) not in self._said:
            self._said.add(str(cause))
            say(f"diffaec: {cause}")

    def _skip(self, error: FileError) -> None:
        if str(error) not in self._said:
            self.skipped.append(error)
        self.warn(error)

    def calls(self, label: str, most: int | None = None) -> Iterator[Call]:
        """Those that can be read; or about the `most` of them, spread evenly."""
        readers = self._calls.readers
        for read in shown(readers[:: max(1, len(readers) // most)] if most else readers, label, "call"):
            try:
                yield read()
            except FileError as error:
                self._skip(error)

    def rows(self, systems: Mapping[str, System], label: str = "scoring") -> Iterator[dict[str, Any]]:
        for batch in _batches(self.calls(label)):
            ahead = {name: run_ahead(system, batch) for name, system in systems.items()}
            for place, call in enumerate(shown(batch, f"{label}, this batch", "call")):
                try:
                    results = {
                        name: result_of(each, name, call, ahead[name].get(place)) for name, each in systems.items()
                    }
                except FileError as error:
                    self._skip(error)
                    continue
                if call.scenario is None:
                    self.warn(UNNAMED)
                for name, result in results.items():
                    figures = measure(*result, lambda error: self.warn(f"warning: {error}"))
                    yield {"mic": call.name, "model": name, "scenario": call.scenario} | figures


def _batches(calls: Iterable[Call]) -> Iterator[list[Call]]:
    batch: list[Call] = []
    for call in calls:
        padded = (len(batch) + 1) * max(len(each.mic) for each in (*batch, call))
        if batch and (len(batch) == BATCH_CALLS or padded > BATCH_SAMPLES):
            yield batch
            batch = []
        batch.append(call)
    if batch:
        yield batch


def score(
    calls: Any,
    systems: Mapping[str, Any] | None = None,
    *,
    split: str | None = None,
    rate: int | None = None,
    on_row: Callable[[dict[str, Any]], None] | None = None,
) -> Scores:
    """Run each system on each call from a cold start, and take each measure that means something for that call.

    A call is left out for all systems, and named on standard error, if one of its files cannot be used, or if a model
    in its run's folder was trained on it and `split` is not "train".

    Args:
        calls: a folder; scenes; or a Dataset of (mic, far, near) at 16 kHz, or of dicts that may also have "echo"
            and "sample_rate". Of several microphones (microphones, time), a canceller or a function gets the first.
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
    files = (each for each in systems.values() if isinstance(each, str | os.PathLike) and split != "train")
    found = call_set(calls, split, rate, set[tuple[str, str]]().union(*map(calls_trained_on, files)))
    ready = {name: as_system(system, found.folder) for name, system in systems.items()}
    scorer = Scorer(found)
    scores = Scores(skipped=scorer.skipped)
    for name, system in ready.items():
        if isinstance(system.process, Outputs):
            scores.latency_ms[name] = late = system.process.align(
                scorer.calls(f"aligning {name}", Outputs.PROBED_CALLS)
            )
            if late:
                scorer.warn(
                    f"{name}: its results are {abs(late):g} ms {'late' if late > 0 else 'early'}; that is removed"
                )
    for row in scorer.rows(ready):
        scores.rows.append(row)
        if on_row:
            on_row(row)
    return scores
