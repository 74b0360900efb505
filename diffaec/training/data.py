"""What a run trains and validates on: a corpus, a folder of calls, or a user's own."""

import re
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from torch.utils.data import TensorDataset

from diffaec.errors import FileError
from diffaec.scenes.calls import Call, Calls, find_calls
from diffaec.scenes.corpus import Corpus, Folders, fingerprint, speech_of
from diffaec.scenes.mixing import Dice, Scenes
from diffaec.scenes.recorded_scenes import RecordedScenes, signals_of
from diffaec.scenes.skipping import describe_skipped
from diffaec.training import identity
from diffaec.training.recipe import Recipe
from diffaec.training.start import scene_source
from diffaec.training.whole_calls import WholeCalls

Source = Callable[[Dice], Scenes]
PROBED_CALLS = 9  # of a Dataset, to know it by and to find its typical length
SPLITS = ("train", "valid")


@dataclass(frozen=True)
class Data:
    train: Source | WholeCalls
    valid: Source | WholeCalls
    identity: str  # by which a resumed run knows that its data is the same
    summary: list[str] = field(default_factory=list)
    samples: int | None = None  # of a typical call, if they are recorded
    marks: dict[str, str] = field(default_factory=dict)  # closer than `identity`, which earlier releases stored

    def validated_on(self, other: "Data") -> "Data":
        """With all of `other` to validate on."""
        mark = " ".join([other.identity, *other.marks.values()])
        summary = [*self.summary, *(f"to validate on, {line}" for line in other.summary)]
        return replace(
            self, valid=other.train, summary=summary, marks=self.marks | {"other calls to validate on": mark}
        )


def open_corpora(folders: Folders) -> list[Corpus]:
    return [Corpus(folders, split) for split in SPLITS]


def from_corpus(recipe: Recipe, folders: Folders) -> Data:
    return from_corpora(recipe, open_corpora(folders))


def from_corpora(recipe: Recipe, corpora: list[Corpus]) -> Data:
    """One for each of the `SPLITS`."""
    train, valid = (scene_source(recipe, corpus) for corpus in corpora)
    parts = [
        (name, split, part)
        for split, corpus in zip(SPLITS, corpora, strict=True)
        for name, part in corpus.parts().items()
    ]
    identity = fingerprint(path for *_, part in parts for group in part.groups for path in group)
    summary = [f"{name}, {split}: {part}" for name, split, part in parts]
    return Data(train, valid, identity, [*summary, *describe_skipped([e for *_, part in parts for e in part.skipped])])


def from_folder(folder: Path, speech: Any = None, holds_out: bool = True) -> Data:
    """Calls with no true near end must hold the far end alone, and get talkers from `speech`.

    Unless it `holds_out` some to validate on, the caller must give others.
    """
    found = _usable_calls(folder, speech)
    found = (
        found.with_splits()
        if holds_out
        else replace(found, calls=[replace(call, split=call.split or "train") for call in found.calls])
    )
    return _from_calls(found, SPLITS if holds_out else SPLITS[:1], speech)


def folder_to_validate_on(folder: Path, speech: Any = None) -> Data:
    """All its calls but those marked for another split."""
    found = _usable_calls(folder, speech)
    return _from_calls(
        replace(found, calls=[replace(call, split=call.split or "valid") for call in found.calls]), ["valid"], speech
    )


def _usable_calls(folder: Path, speech: Any) -> Calls:
    found = find_calls(folder)
    usable = []
    for call in found.calls:
        if call.near is None and re.search("double.?talk|near.?end.single", str(call.mic.relative_to(folder)), re.I):
            found.skipped.append(FileError(call.mic, "its name says that the near end talks, but it has no _near file"))
        elif call.near is None and speech is None:
            found.skipped.append(
                FileError(call.mic, "it has no _near file; if only the far end is heard in it, give --speech")
            )
        else:
            usable.append(call)
    return replace(found, calls=usable)


def _from_calls(found: Calls, splits: Sequence[str], speech: Any) -> Data:
    summary, sources = list(found.summary()), []
    files = [path for split in splits for call in found.of(split) for path in (call.mic, call.far, call.near) if path]
    for split in splits:
        if not (calls := found.of(split)):
            raise FileError(found.folder, "; ".join([f"has no calls for the {split} split", *summary]))
        talkers = speech_of(speech, split) if any(call.near is None for call in calls) else None
        if talkers:
            summary.append(f"speech, {split}: {talkers}")
            summary += describe_skipped(talkers.skipped)
            files += [path for group in talkers.groups for path in group]
        sources.append(RecordedScenes(calls, talkers))
    return Data(
        sources[0],
        sources[-1],
        fingerprint(files),
        summary,
        int(np.median([call.samples for call in found.of(splits[0])])),
    )


def as_items(calls: Any) -> Any:
    if isinstance(calls, Scenes):
        return list(zip(calls.mic, calls.far, calls.near, strict=True))
    if not (hasattr(calls, "__len__") and hasattr(calls, "__getitem__") and len(calls)):
        raise ValueError(
            f"expected scenes, or a Dataset or sequence with some (mic, far, near); got {type(calls).__name__}"
        )
    return calls


def from_objects(calls: Any, holds_out: bool = True) -> Data:
    """A source of scenes validates with other dice; a Dataset, if it `holds_out` any, on every tenth call."""
    if callable(calls):
        corpus = getattr(calls, "corpus", None)
        parts = corpus.parts().values() if isinstance(corpus, Corpus) else ()
        files = fingerprint(path for part in parts for group in part.groups for path in group)
        settings = (
            {name: value for name, value in vars(calls).items() if name != "corpus" and name[0] != "_"}
            if parts
            else calls
        )
        mark = _mark_of_calls(calls.calls) if isinstance(calls, RecordedScenes) else identity.of_code(settings)
        return Data(calls, calls, f"{type(calls).__name__} {files}", marks={"another source of scenes": mark})
    items = as_items(calls)
    everything, first = range(len(items)), signals_of(items[0])
    apart = everything[-1::-10] if holds_out and len(items) > 1 else range(0)
    train = RecordedScenes(items, indices=[index for index in everything if index not in apart])
    steady = np.array_equal(first[0], signals_of(items[0])[0])
    known_as = f"{len(items)} calls {zlib.crc32(np.stack(first).tobytes()) if steady else 0:08x}"
    summary = [f"calls: {len(items) - len(apart)}" + f" to train on, {len(apart)} to validate" * bool(apart)]
    samples = int(np.median([len(signals_of(item)[0]) for item in _probed(items)]))
    # A Dataset that draws afresh each time is known by its class and its settings.
    mark = _mark_of_calls(items) if steady else identity.of_code(items)
    return Data(
        train, RecordedScenes(items, indices=apart or everything), known_as, summary, samples, {"other calls": mark}
    )


def _probed(items: Any) -> list[Any]:
    return [items[index] for index in sorted({round(place) for place in np.linspace(0, len(items) - 1, PROBED_CALLS)})]


def _mark_of_calls(items: Any) -> str:
    """Of all that is in memory, and of a few calls of what is not."""
    if len(items) and isinstance(items[0], Call):
        return fingerprint(call.mic for call in items)
    in_memory = isinstance(items, list | tuple | TensorDataset)
    return identity.of_code(items if in_memory else [signals_of(item) for item in _probed(items)])
