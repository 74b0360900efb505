"""A recipe: everything that decides a training run, read from TOML."""

import math
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from diffaec.errors import FileError
from diffaec.losses import LOSSES
from diffaec.models.model_file import build
from diffaec.storage.files import check_readable
from diffaec.storage.settings import bounded, check_fields, check_keys, from_mapping, one_of
from diffaec.storage.tensor_file import version_problem

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Recipe:
    """docs/settings.md describes each key."""

    format_version: int = bounded(FORMAT_VERSION, 1)
    mode: str = one_of("joint", "detached", "separate")
    start: str = ""
    model: dict[str, Any] = field(default_factory=dict)
    loss: dict[str, float] = field(default_factory=lambda: {"kl": 1.0})

    scenes: str = one_of("paper", "varied", "device", "wild", "hard")
    level: str = one_of("scene", "talker")
    loose_share: float = bounded(0.0, 0, 1)
    seed: int = bounded(0, 0)
    batch: int = bounded(32, 1)
    chunk_blocks: int = bounded(40, 2)
    scene_chunks: int = bounded(25, 1)
    endless_rows: int = bounded(0, 0)

    steps: int = bounded(10_000, 1)
    optimizer: str = one_of("adam", "soap")
    learning_rate: float = bounded(1e-3, 0)
    warmup_steps: int = bounded(50, 0)
    decay_share: float = bounded(0.3, 0, 1)
    clip: float = bounded(0.5, 0)
    average_memory: float = bounded(0.99, 0, 1)

    precision: str = one_of("auto", "float32", "bfloat16")
    fuse: bool = True
    recompute_blocks: int = bounded(0, 0)
    valid_scenes: int = bounded(32, 1)
    valid_every: int = bounded(500, 1)
    checkpoint_every: int = bounded(100, 1)

    tied: bool = False

    def __post_init__(self) -> None:
        check_fields(self)
        for name in ("model", "loss"):
            if not isinstance(getattr(self, name), dict):
                raise ValueError(f"{name} must be a table, such as [{name}]")
        check_keys(self.loss, LOSSES, "loss.")
        for name, weight in self.loss.items():
            if type(weight) not in (int, float) or not 0 <= weight < math.inf:
                raise ValueError(f"loss.{name} must be a weight of 0 or more, got {weight!r}")
        used = {name for name, weight in self.loss.items() if weight}
        if not used:
            raise ValueError("loss needs a weight above 0")
        if used <= {"filter_erle", "filter_residual"} and self.mode != "joint":
            raise ValueError(f"loss.{min(used)} alone trains nothing in {self.mode} mode; add another loss")
        if not self.start:
            build(self.model)

    def learning_rate_at(self, step: int) -> float:
        """A linear rise, a plateau, and a linear fall over the last `decay_share` of the steps."""
        rise = (step + 1) / (self.warmup_steps + 1)
        fall = (self.steps - step) / max(1.0, self.decay_share * self.steps)
        return self.learning_rate * min(1.0, rise, fall)


def _override(values: dict[str, Any], assignment: str) -> None:
    key, equals, text = assignment.partition("=")
    if not equals:
        raise ValueError(f"--set needs KEY=VALUE, got {assignment!r}")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    table, _, name = key.strip().rpartition(".")
    target = values.setdefault(table, {}) if table else values
    if not isinstance(target, dict):
        raise ValueError(f"--set {assignment}: {table} is not a table")
    target[name] = value


def shipped_recipes() -> dict[str, Path]:
    """An installed package holds a copy of the repository's `train/recipes`."""
    package = Path(__file__).parents[1]
    folder = package / "recipes" if (package / "recipes").is_dir() else package.parent / "train" / "recipes"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_recipe(path: Path, overrides: Sequence[str] = ()) -> Recipe:
    """Read a recipe by its path or shipped name, then apply overrides such as `steps=100` or `model.width=128`."""
    if not path.is_file() and not path.suffix:
        if str(path) not in (shipped := shipped_recipes()):
            raise FileError(path, f"is neither a file nor a shipped recipe ({', '.join(shipped)})")
        path = shipped[str(path)]
    check_readable(path)
    raw = path.read_bytes()
    try:
        values = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
        version = values.get("format_version", FORMAT_VERSION)
        if isinstance(version, int) and (problem := version_problem(version, FORMAT_VERSION)):
            raise ValueError(problem)
        for assignment in overrides:
            _override(values, assignment)
        return from_mapping(Recipe, values)
    except UnicodeDecodeError as error:
        raise FileError(path, f"is not UTF-8 text (byte {error.start})") from error
    except ValueError as error:
        raise FileError(path, str(error)) from error
