"""What a run trains and validates on: a corpus, a folder of calls, or a user's own."""

import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from diffaec.errors import FileError
from diffaec.scenes.calls import find_calls
from diffaec.scenes.corpus import Corpus, Folders, Recordings, fingerprint
from diffaec.scenes.mixing import Dice, Scenes
from diffaec.scenes.recorded_scenes import RecordedScenes, signals_of
from diffaec.training.recipe import Recipe
from diffaec.training.start import scene_source

Source = Callable[[Dice], Scenes]
SPLITS = ("train", "valid")


@dataclass(frozen=True)
class Data:
    train: Source
    valid: Source
    identity: str  # by which a resumed run knows that its data is the same
    summary: list[str] = field(default_factory=list)
    samples: int | None = None  # of a typical call, if they are recorded


def from_corpus(recipe: Recipe, folders: Folders) -> Data:
    corpora = [Corpus(folders, split) for split in SPLITS]
    train, valid = (scene_source(recipe, corpus) for corpus in corpora)
    parts = [
        (name, split, part)
        for split, corpus in zip(SPLITS, corpora, strict=True)
        for name, part in corpus.parts().items()
    ]
    identity = fingerprint(path for *_, part in parts for group in part.groups for path in group)
    return Data(train, valid, identity, [f"{name}, {split}: {part}" for name, split, part in parts])


def from_folder(folder: Path, speech: Path | None = None) -> Data:
    """Calls with no true near end must hold the far end alone, and get talkers from `speech`."""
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
    found = replace(found, calls=usable).with_splits()
    summary, sources = list(found.summary()), []
    files = [path for split in SPLITS for call in found.of(split) for path in (call.mic, call.far, call.near) if path]
    for split in SPLITS:
        if not (calls := found.of(split)):
            raise FileError(folder, "; ".join([f"has no calls for the {split} split", *summary]))
        talkers = Recordings(speech, split) if speech and any(call.near is None for call in calls) else None
        if talkers:
            summary.append(f"speech, {split}: {talkers}")
            files += [path for group in talkers.groups for path in group]
        sources.append(RecordedScenes(calls, talkers))
    return Data(
        sources[0],
        sources[1],
        fingerprint(files),
        summary,
        int(np.median([call.samples for call in found.of("train")])),
    )


def _as_items(calls: Any) -> Any:
    if isinstance(calls, Scenes):
        return list(zip(calls.mic, calls.far, calls.near, strict=True))
    if not (hasattr(calls, "__len__") and hasattr(calls, "__getitem__") and len(calls)):
        raise ValueError(
            f"expected scenes, or a Dataset or sequence with some (mic, far, near); got {type(calls).__name__}"
        )
    return calls


def from_objects(calls: Any, valid: Any = None) -> Data:
    """Without `valid`, a source of scenes validates with other dice, and a Dataset on every tenth call."""
    held = valid if valid is None or callable(valid) else RecordedScenes(_as_items(valid))
    if callable(calls):
        corpus = getattr(calls, "corpus", None)
        parts = corpus.parts().values() if isinstance(corpus, Corpus) else ()
        files = fingerprint(path for part in parts for group in part.groups for path in group)
        return Data(calls, held or calls, f"{type(calls).__name__} {files}")
    items = _as_items(calls)
    everything, first = range(len(items)), signals_of(items[0])
    apart = everything[-1::-10] if held is None and len(items) > 1 else range(0)
    train = RecordedScenes(items, indices=[index for index in everything if index not in apart])
    # A Dataset that draws afresh each time can be known only by its length.
    steady = np.array_equal(first[0], signals_of(items[0])[0])
    identity = f"{len(items)} calls {zlib.crc32(np.stack(first).tobytes()) if steady else 0:08x}"
    summary = [f"calls: {len(items) - len(apart)} to train on" + f", {len(apart)} to validate" * bool(apart)]
    return Data(train, held or RecordedScenes(items, indices=apart or everything), identity, summary, len(first[0]))
