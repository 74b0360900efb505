"""A run's record: all that decides its result, in one readable file. A run goes on only if its record allows that."""

import dataclasses
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from diffaec import __version__
from diffaec.dsp import states
from diffaec.earlier import runs as earlier
from diffaec.errors import FileError, PathName
from diffaec.models.canceller import Canceller
from diffaec.models.model_file import can_be_rebuilt, describe, load
from diffaec.storage.files import atomic_write, check_readable
from diffaec.storage.shipped import CHECKPOINT_FILE, MODEL_FILE, SHIPPED, find_model
from diffaec.storage.tensor_file import checksum, version_problem
from diffaec.training import digest
from diffaec.training.checkpoint import BEST_FILES, CHECKPOINT, stored_best
from diffaec.training.data import Data
from diffaec.training.objective import WaveformLoss, learning_part
from diffaec.training.recipe import BEST_MODEL, Recipe, recipe_of

RECORD, FORMAT_VERSION = "run.json", 1
START, FIXED, LOSS, PARTS, DATA = "starting weights", "fixed canceller", "loss function", "own parts", "data"
STAGE_BEFORE = "the stage before"
BUDGET = {"steps", "seconds", "decay_share"}
PACE = {"precision", "fuse", "recompute_blocks", "workers", "cuda_graph", "valid_every", "checkpoint_every"}
ELSEWHERE = "choose another --out"
EARLIER_DATA = "data of an earlier release"
_OTHER = {
    DATA: "other data",
    EARLIER_DATA: "other data",
    START: "other starting weights",
    FIXED: f"another fixed canceller (the `default` of an earlier release has a name such as {earlier.DEFAULT})",
    LOSS: "another loss function",
    PARTS: "a model of other parts",
}

Entries = dict[str, Any]


def read_record(folder: Path) -> Entries:
    """Empty if the folder has none."""
    if not (path := folder / RECORD).exists():
        return {}
    check_readable(path)
    try:
        found = json.loads(path.read_bytes())
        problem = version_problem(found["format_version"], FORMAT_VERSION)
        found = found if problem else found | {DATA: dict(found[DATA]), "stages": list(map(dict, found["stages"]))}
    except (LookupError, TypeError, ValueError, RecursionError) as error:
        raise FileError(path, f"is damaged, or is not the record of a diffaec run ({error})") from error
    if problem:
        raise FileError(path, problem)
    return found


def trained_on(data: Mapping[str, Entries]) -> set[tuple[str, str]]:
    """The name and the digest of each training call's microphone file, in a record's data."""
    return {(Path(name).name, entry.split()[0]) for name, entry in data.get("calls, train", {}).items()}


def calls_trained_on(model: PathName) -> set[tuple[str, str]]:
    """Those of a model, if it lies in its run's folder."""
    path = Path(model).resolve()
    if path.name not in (BEST_MODEL, CHECKPOINT):
        return set()
    record = read_record(path.parent.parent if path.parent.match("stage-[0-9]*") else path.parent)
    return trained_on(record.get(DATA, {}))


def _keys(recipe: Recipe, number: int) -> Entries:
    """The keys of stage `number`, free of the way that its folder was spelt."""
    follows = Path(recipe.start).parts[-2:] == (f"stage-{number - 1}", BEST_MODEL)
    return dataclasses.asdict(recipe) | ({"start": STAGE_BEFORE} if follows else {})


def _stage(recipe: Recipe, number: int, model: Any) -> Entries:
    """A shipped starting model is known by its name, since the run no longer needs it when a release changes it."""
    found = _keys(recipe, number)
    if model is None and found["start"] in ("", *SHIPPED):
        found[START] = None
    elif model is not None or (found["start"] != STAGE_BEFORE and Path(recipe.start).is_file()):
        found[START] = digest.of_weights((load(recipe.start) if model is None else model).state_dict())
    if fixed := _fixed_in(found):
        found[FIXED] = _of_fixed(fixed)
    return found


def _fixed_in(keys: Entries) -> str:
    """The name or path of a stage's fixed canceller, unless it has none or that is this run's own result."""
    fixed = keys["start"] if keys["behind"] == "start" else keys["behind"]
    return "" if fixed == STAGE_BEFORE else fixed


def _of_fixed(model: str) -> str:
    arrays, header = MODEL_FILE.read(find_model(model))
    return digest.of_code([checksum(arrays), header])


class Record:
    """That of the run which is asked for. `model` and `loss` are a user's own, in place of the recipe's."""

    def __init__(
        self,
        stages: Sequence[tuple[Recipe, Path]],
        data: Sequence[Data],
        processes: int,
        model: Any,
        loss: WaveformLoss | None,
    ) -> None:
        self._folders, self._data, self._model = [folder for _, folder in stages], data, model
        parts = [type(model), model.config, *model.children()] if isinstance(model, Canceller) else [model]
        of_loss = digest.of_code(loss, with_tensors=loss is not learning_part(loss))  # training changes its weights
        self.entries: Entries = {
            "format_version": FORMAT_VERSION,
            "begun by": f"diffaec {__version__}",
            "processes": processes,
            "stages": [_stage(recipe, number, model) for number, (recipe, _) in enumerate(stages, 1)],
            PARTS: None if model is None or can_be_rebuilt(model) else digest.of_code(parts, with_tensors=False),
            LOSS: loss and f"{getattr(loss, '__qualname__', type(loss).__name__)} {of_loss}",
            DATA: data[-1].contents(),  # a corpus keeps open what earlier stages have used
        }

    def claim(self, out: Path, resume: bool, exactly: bool) -> None:
        """Write it to `out`, unless that holds another run, or a model that this run did not write.

        With `resume`, what only a digest tells apart is taken for the same. With `exactly`, no key may have changed.
        """
        stored, folders = read_record(out), sorted({out, *out.glob("stage-*"), *self._folders})
        paths = filter(Path.exists, (each / CHECKPOINT for each in folders))
        begun = {path.parent: CHECKPOINT_FILE.read(path, only_header=True)[1] for path in paths}
        if strangers := [folder for folder in begun if folder not in self._folders]:
            raise FileError(strangers[0] / CHECKPOINT, f"is of a run with other stages; {ELSEWHERE}")
        if gaps := [folder for folder in self._folders[: len(begun)] if folder not in begun]:
            raise FileError(gaps[0], f"has no checkpoint, but a later stage has begun from its result; {ELSEWHERE}")
        try:
            for folder, header in begun.items():
                is_built_on = folder != self._folders[len(begun) - 1]
                free = set() if exactly else PACE if is_built_on else PACE | BUDGET
                for cause in self._objections(folder, header, stored, free, resume):
                    raise FileError(folder, f"holds a run {cause}")
            for folder in folders:  # the folder of a run with stages holds a copy of the last one's model
                _check_best_is_own(folder, [header for each, header in begun.items() if folder in (each, out)])
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise FileError(out, f"holds a damaged checkpoint or record ({error!r})") from error
        if first := begun.get(self._folders[0]):  # how the run began stays on record
            then = stored["stages"][0] if stored else earlier.digests_in(first)
            self.entries["stages"][0] |= {START: then[START]} if START in then else {}
            self.entries["begun by"] = stored.get("begun by", "an earlier release")
        if self.entries != stored:
            with atomic_write(out / RECORD) as temporary:
                temporary.write_text(json.dumps(self.entries, indent=1) + "\n")

    def _objections(
        self, folder: Path, header: Entries, stored: Entries, free: set[str], resume: bool
    ) -> Iterator[str]:
        """Why the stage with that checkpoint cannot go on as this run's. Each ends the sentence "holds a run ..."."""
        index = self._folders.index(folder)
        now = self.entries | self.entries["stages"][index] | {EARLIER_DATA: self._data[index].earlier_digest}
        then = stored | stored["stages"][index] if stored else earlier.digests_in(header)
        keys = _keys(recipe_of(header["recipe"]), index + 1) | {"processes": header["workers"]}
        then = then | keys
        if not stored and _fixed_in(then) == "default":
            then[FIXED] = _of_fixed(earlier.DEFAULT)
        by_digest = {
            key for key, weights in (("start", START), ("behind", FIXED)) if then.get(weights) and now.get(weights)
        }
        for key in keys:
            if key not in free | by_digest and then[key] != now[key]:
                is_over = key in BUDGET and free == PACE
                why = ", and the next stage has begun from its result" * is_over
                yield f"with {key} = {then[key]!r}, not {now[key]!r}{why}; give the same again, or {ELSEWHERE}"
        step, seconds = header["progress"]["step"], header["progress"].get("seconds", 0)
        if step > now["steps"] or (now["seconds"] != then["seconds"] and 0 < now["seconds"] < seconds):
            yield f"that has taken {step} steps in {seconds:.0f} s, which is over this budget; {ELSEWHERE}"
        others = [key for key in _OTHER if key in then and key in now and not _same(key, then[key], now[key])]
        if START in others and self._model and now[START] in _weights_of(folder):
            others.remove(START)  # `train` changes a model in place, so this is the same model
        if others and not resume:
            what = _OTHER[others[0]] + (_first_change(then[DATA], now[DATA]) if others[0] == DATA else "")
            way = ", pass resume=True if it is the same run," if self._model else ","
            yield f"with {what}; give the same again{way} or {ELSEWHERE}"
        if self._model and header.get("model") and describe(load(folder / CHECKPOINT)) != describe(self._model):
            yield f"with another model config; {ELSEWHERE}"


def _same(key: str, then: Any, now: Any) -> bool:
    """A function's name is there for the reader, and only its digest counts."""
    return then.split()[-1] == now.split()[-1] if key == LOSS and then and now else then == now


def _first_change(then: Mapping[str, Entries], now: Mapping[str, Entries]) -> str:
    before, after = ({(part, *file) for part, files in each.items() for file in files.items()} for each in (then, now))
    return "".join(f" ({part}: {name})" for part, name, _ in sorted(before ^ after)[:1])


def _weights_of(folder: Path) -> set[str | None]:
    tensors = states.to_tensors(CHECKPOINT_FILE.read(folder / CHECKPOINT)[0])
    held = {digest.of_weights(states.under(prefix, tensors)) for prefix in ("model.", "average.")}
    return held | {stored_best(folder, name) for name in BEST_FILES}


def _check_best_is_own(folder: Path, headers: Sequence[Entries]) -> None:
    """`headers` are of the checkpoints that may have written it. Those of earlier releases do not say what they did."""
    for name in BEST_FILES:
        if (folder / name).exists():
            written = (header["progress"].get("written") for header in headers)
            if not any(each is None or stored_best(folder, name) in each for each in written):
                cause = "is not the result of a run that can resume here, and this run would overwrite it"
                raise FileError(folder / name, f"{cause}; move it, or {ELSEWHERE}")
