"""What a run trains and validates on: a corpus, a folder of calls, or a user's own."""

import os
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
from torch import nn
from torch.utils.data import TensorDataset

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.calls import Call, Calls, find_calls
from diffaec.corpora.corpus import Corpus, Folders, Recordings, Rooms, speech_of
from diffaec.corpora.skipping import describe_skipped
from diffaec.errors import FileError
from diffaec.models.canceller import Canceller
from diffaec.progress import shown
from diffaec.scenes.mixing import Dice, Scenes
from diffaec.scenes.recorded_scenes import SIGNALS, RecordedScenes, all_signals_of, signals_of
from diffaec.training import digest
from diffaec.training.objective import WaveformLoss
from diffaec.training.recipe import Recipe
from diffaec.training.whole_calls import WholeCalls, further_items

Source = Callable[[Dice], Scenes]
PROBED_CALLS = 9  # of a Dataset, to know it by and to find its typical length
SPLITS = ("train", "valid")


@dataclass(frozen=True)
class Data:
    train: Source | WholeCalls
    valid: Source | WholeCalls
    # By names such as "speech, train": files, `Call`s, a dataset's item numbers, or the digest of an object.
    parts: Mapping[str, Sequence[Any] | str]
    summary: list[str] = field(default_factory=list)
    samples: int | None = None  # of a typical call, if they are recorded
    earlier_digest: str = ""  # what a checkpoint knew it by before runs had a record
    _contents: dict[str, dict[str, str]] = field(default_factory=dict, init=False)

    def contents(self) -> dict[str, dict[str, str]]:
        """For the run's record: a digest of each file of each part. The files may move, but not change."""
        if not self._contents:
            self._contents.update({name: _listed(name, part) for name, part in self.parts.items()})
        return self._contents

    def validated_on(self, other: "Data") -> "Data":
        """With all of `other` to validate on."""
        summary = [*self.summary, *(f"to validate on, {line}" for line in other.summary)]
        parts = {f"to validate on, {name}": part for name, part in other.parts.items()}
        return replace(self, valid=other.train, summary=summary, parts={**self.parts, **parts})


def _files_of(call: Call) -> list[Path]:
    return list(filter(None, (call.mic, call.far, call.near)))


def _listed(name: str, part: Sequence[Any] | str) -> dict[str, str]:
    if isinstance(part, str) or not isinstance(part[0], Path | Call):
        return {"all": digest.of_code(part)}
    paths = [Path(item.mic if isinstance(item, Call) else item) for item in part]
    root, found = os.path.commonpath([path.absolute().parent for path in paths]), dict[str, str]()
    for path, item in shown(list(zip(paths, part, strict=True)), f"recording {name}", "file"):
        found[path.absolute().relative_to(root).as_posix()] = (
            " ".join([*map(digest.of_file, _files_of(item)), f"{item.near_scale:g}"])
            if isinstance(item, Call)
            else digest.of_part_of_file(path)
        )
    return found


def _earlier_digest(parts: Mapping[str, Sequence[Any]]) -> str:
    """Of the files' names and sizes."""
    items = [item for part in parts.values() for item in part]
    files = [file for item in items for file in (_files_of(item) if isinstance(item, Call) else [item])]
    marks = ((file.name, file.stat().st_size) if isinstance(file, Path) else ("", file) for file in files)
    return f"{zlib.crc32(repr(sorted(marks)).encode()):08x}"


def _files_in(parts: Mapping[str, Recordings | Rooms]) -> dict[str, list[Any]]:
    return {name: [path for group in part.groups for path in group] for name, part in parts.items() if part.groups}


def from_corpus(recipes: Sequence[Recipe], folders: Folders) -> list[Data]:
    """For each of a run's stages. The corpus is opened once, since that checks every file."""
    corpora, found = {split: Corpus(folders, split) for split in SPLITS}, []
    for recipe in recipes:
        train, valid = (recipe.source(corpus) for corpus in corpora.values())
        parts = {f"{name}, {split}": part for split in SPLITS for name, part in corpora[split].parts().items()}
        summary = [f"{name}: {part}" for name, part in parts.items()]
        summary += describe_skipped([error for part in parts.values() for error in part.skipped])
        found.append(Data(train, valid, files := _files_in(parts), summary, None, _earlier_digest(files)))
    return found


def from_calls(found: Calls, splits: Sequence[str], speech: Any) -> Data:
    """The calls of one or two splits. Those with no true near end get talkers from `speech`."""
    usable, skipped = [], list(found.skipped)
    for call in found.calls:
        if call.split in splits and not call.can_train:
            skipped.append(FileError(call.mic, "its name says that the near end talks, but it has no _near file"))
        elif call.split in splits and call.near is None and speech is None:
            skipped.append(
                FileError(call.mic, "it has no _near file; if only the far end is heard in it, give --speech")
            )
        else:
            usable.append(call)
    found = replace(found, calls=usable, skipped=skipped)
    summary, sources, parts = list(found.summary()), [], dict[str, Sequence[Any]]()
    for split in splits:
        if not (calls := found.of(split)):
            raise FileError(found.folder, "; ".join([f"has no calls for the {split} split", *summary]))
        parts[f"calls, {split}"] = calls
        if talkers := speech_of(speech, split) if any(call.near is None for call in calls) else None:
            summary += [f"speech, {split}: {talkers}", *describe_skipped(talkers.skipped)]
            parts |= _files_in({f"speech, {split}": talkers})
        sources.append(RecordedScenes(calls, talkers))
    samples = int(np.median([call.samples for call in found.of(splits[0])]))
    return Data(sources[0], sources[-1], parts, summary, samples, _earlier_digest(parts))


def from_folder(folder: Path, speech: Any = None, only: str | None = None) -> Data:
    """To train and validate on. For `only` one of these, it has all calls but those marked for another split."""
    found = find_calls(folder)
    if only is None:
        return from_calls(found.with_splits(), SPLITS, speech)
    calls = [replace(call, split=call.split or only) for call in found.calls]
    return from_calls(replace(found, calls=calls), [only], speech)


def as_items(calls: Any) -> Any:
    if isinstance(calls, Scenes):
        return list(zip(calls.mic, calls.far, calls.near, strict=True))
    if not (hasattr(calls, "__len__") and hasattr(calls, "__getitem__") and len(calls)):
        raise ValueError(
            f"expected scenes, or a Dataset or sequence with some (mic, far, near); got {type(calls).__name__}"
        )
    return calls


def _from_source(source: Source) -> Data:
    """It validates with other dice."""
    corpus = getattr(source, "corpus", None)
    files = _files_in(corpus.parts() if isinstance(corpus, Corpus) else {})
    parts: dict[str, Sequence[Any] | str] = dict(files)
    if isinstance(source, RecordedScenes):
        parts |= _files_in({"speech, train": source.talkers} if source.talkers else {})
        if isinstance(source.calls[0], Call):
            parts["calls, train"] = [source.calls[index] for index in source.indices or range(len(source.calls))]
        else:
            parts["Dataset"] = digest.of_code([_digest_of_items(source.calls), source.indices])
    elif files:
        settings = {name: value for name, value in vars(source).items() if name != "corpus" and name[0] != "_"}
        parts[type(source).__name__] = digest.of_code(settings)
    else:
        parts["source of scenes"] = digest.of_code(source)
    return Data(source, source, parts, earlier_digest=f"{type(source).__name__} {_earlier_digest(files)}")


@dataclass
class _AtRate:
    """A Dataset whose calls have another rate than 16 kHz."""

    items: Any
    rate: int

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: int) -> Any:
        signals = all_signals_of(item := self.items[index], self.rate)
        if isinstance(item, dict):
            return item | dict(zip(SIGNALS, signals, strict=True)) | {"sample_rate": SAMPLE_RATE}
        return (*signals, *item[len(SIGNALS) :])


def from_objects(calls: Any, holds_out: bool = True, rate: int = SAMPLE_RATE) -> Data:
    """A source of scenes; or a Dataset, which validates on every tenth call if it `holds_out` any."""
    if callable(calls):
        return _from_source(calls)
    items = as_items(calls) if rate == SAMPLE_RATE else _AtRate(as_items(calls), rate)
    everything = range(len(items))
    apart = everything[-1::-10] if holds_out and len(items) > 1 else range(0)
    train = RecordedScenes(items, indices=[index for index in everything if index not in apart])
    summary = [f"calls: {len(items) - len(apart)}" + f" to train on, {len(apart)} to validate" * bool(apart)]
    samples, known_by = int(np.median([len(signals_of(item)[0]) for item in _probed(items)])), _digest_of_items(items)
    valid = RecordedScenes(items, indices=apart or everything)
    return Data(train, valid, {f"Dataset of {len(items)} calls": known_by}, summary, samples, known_by)


def as_whole_calls(source: Data, recipe: Recipe, model: nn.Module, loss: WaveformLoss | None) -> Data:
    """If the loss takes further items of a Dataset's calls, or a module their microphones; else `source` itself."""

    def first(scenes: Any) -> Any:
        return item if isinstance(scenes, RecordedScenes) and not isinstance(item := scenes.calls[0], Call) else None

    if (item := first(source.train)) is None:
        return source
    further = further_items(item, loss) if loss else []
    if not further and (isinstance(model, Canceller) or all_signals_of(item)[0].ndim == 1):
        return source
    what = "further items for the loss" if further else "several microphones"
    if recipe.pool or recipe.behind:
        raise ValueError(f"calls with {what} are taken whole, which rules out pool and behind")
    if first(source.valid) is None:
        raise ValueError(f"the calls have {what}, so `valid` must be a Dataset that has them too")
    train, valid = (
        WholeCalls(cast(RecordedScenes, scenes), further, recipe, model) for scenes in (source.train, source.valid)
    )
    return replace(source, train=train, valid=valid)


def _probed(items: Any) -> list[Any]:
    return [items[index] for index in sorted({round(place) for place in np.linspace(0, len(items) - 1, PROBED_CALLS)})]


def _digest_of_items(items: Any) -> str:
    """Of all that is in memory, and of a few calls of what is not. If it draws afresh, of its class and settings."""
    is_steady = np.array_equal(signals_of(items[0])[0], signals_of(items[0])[0])
    if isinstance(items, list | tuple | TensorDataset) or not is_steady:
        return digest.of_code(items)
    return digest.of_code([signals_of(item) for item in _probed(items)])
