"""What a comparison trains on, and the calls that it keeps apart to score on."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from torch.utils.data import Subset

from diffaec.config import SAMPLE_RATE
from diffaec.corpora.calls import find_calls
from diffaec.corpora.corpus import Corpus, Folders, find_split
from diffaec.errors import FileError
from diffaec.evaluation.calls import CallSet, call_set, from_files
from diffaec.scenes.mixing import Dice
from diffaec.training import data
from diffaec.training.recipe import Recipe
from diffaec.training.record import trained_on

SEED = 1 << 20  # which no stream of the trainer's has
SECONDS = 8
CHOSE_THE_MODELS = (
    ", since there is no test split. That split also chose each run's best model, so the scores are too good"
)


def _has_test(folder: Any) -> bool:
    try:
        return isinstance(folder, Path) and bool(find_split(folder, "test"))
    except FileError:
        return False


def simulated(recipe: Recipe, folders: Folders, count: int) -> tuple[CallSet, str]:
    """Scenes of the recipe's kind from the test split, without any noise or music that has none; and what they are."""
    split = "test" if _has_test(folders.speech) and (folders.rooms is None or _has_test(folders.rooms)) else "valid"
    lacking: dict[str, Any] = {
        name: None for name in ("noise", "music", "voices") if not _has_test(getattr(folders, name))
    }
    corpus = Corpus(dataclasses.replace(folders, **lacking) if split == "test" else folders, split)
    scenes = recipe.source(corpus)(Dice([SEED], count, SECONDS * SAMPLE_RATE))
    described = f"{count} simulated calls ({recipe.scenes} scenes) of {SECONDS} s from the {split} split"
    return call_set(scenes), described + CHOSE_THE_MODELS * (split == "valid")


def recorded(calls: Any, speech: Path | None) -> tuple[data.Data, CallSet, str]:
    """A folder's test split, or if it has none its validation calls; or every tenth call of a Dataset."""
    if isinstance(calls, str | os.PathLike):
        found = find_calls(calls).with_splits()
        split = "test" if found.of("test") else "valid"
        source = data.from_calls(found, data.SPLITS, speech)
        tests = from_files(found, split, SAMPLE_RATE, trained_on(source.contents()))
        return source, tests, f"the {split} split of {calls}" + CHOSE_THE_MODELS * (split == "valid")
    everything = call_set(calls)
    if len(everything.readers) < 3:
        raise ValueError("a comparison needs at least 3 calls: to train, to validate and to score on")
    kept = [index for index in range(len(everything.readers)) if index % 10]
    return data.from_objects(Subset(data.as_items(calls), kept)), CallSet(everything.readers[::10]), "every tenth call"
