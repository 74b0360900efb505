"""A recipe: everything that decides a training run, read from TOML."""

import dataclasses
import functools
import itertools
import json
import tomllib
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from diffaec.corpora.corpus import Corpus
from diffaec.earlier import recipes as earlier
from diffaec.errors import FileError
from diffaec.losses import check_weights
from diffaec.models.model_file import ARCHITECTURES, name_and_fields
from diffaec.progress import say
from diffaec.scenes import DeviceScenes, Dice, HardScenes, PaperScenes, Scenes, VariedPaperScenes, WildScenes
from diffaec.scenes.table import EFFECTS, check_shares
from diffaec.storage.files import check_readable
from diffaec.storage.settings import bounded, check_fields, from_mapping, one_of
from diffaec.storage.tensor_file import version_problem

FORMAT_VERSION = 2
BEST_MODEL = "model.safetensors"
TABLES = ("model", "loss", "shares")
DEFAULT_LOSS = {"kl": 1.0}
FILTER_LOSSES = ("filter_erle", "filter_residual")
SCENES_WITH_SHARES = {kind.preset: kind for kind in (DeviceScenes, WildScenes, HardScenes)}
UNLIMITED_STEPS = 10**9


@dataclass(frozen=True)
class Recipe:
    """docs/recipes.md describes each key."""

    format_version: int = bounded(FORMAT_VERSION, 1)
    mode: str = one_of("joint", "detached", "separate")
    start: str = ""
    model: dict[str, Any] = field(default_factory=dict)
    loss: dict[str, float] = field(default_factory=DEFAULT_LOSS.copy)

    scenes: str = one_of("paper", "varied", *SCENES_WITH_SHARES)
    level: str = one_of("scene", "talker")
    loose_share: float = bounded(0.0, 0, 1)
    seed: int = bounded(0, 0)
    batch: int = bounded(32, 1)
    chunk_blocks: int = bounded(40, 2)
    scene_chunks: int = bounded(25, 1)
    endless_rows: int = bounded(0, 0)

    steps: int = bounded(10_000, 0)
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
    shares: dict[str, float] = field(default_factory=dict)
    pool: int = bounded(0, 0)
    repeats: int = bounded(1, 1)
    behind: str = ""
    workers: int = bounded(0, 0, 1024)
    cuda_graph: bool = True
    seconds: float = bounded(0.0, 0)
    stages: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_fields(self)
        for name in TABLES:
            if not isinstance(getattr(self, name), dict):
                raise ValueError(f"{name} must be a table, such as [{name}]")
        check_weights(self.loss)
        used = {name for name, weight in self.loss.items() if weight}
        if used <= set(FILTER_LOSSES) and self.mode != "joint":
            raise ValueError(f"loss.{min(used)} alone trains nothing in {self.mode} mode; add another loss")
        if self.shares and self.scenes not in SCENES_WITH_SHARES:
            raise ValueError(f"[shares] has no effect on the {self.scenes} scenes")
        check_shares(self.shares, EFFECTS | earlier.TARGET_SHARES)
        if self.behind and self.mode != "detached":
            raise ValueError('behind a fixed canceller no gradient passes the filter: mode must be "detached"')
        if not isinstance(self.stages, list) or not all(isinstance(stage, dict) for stage in self.stages):
            raise ValueError("stages must be a list of tables, each begun by [[stages]]")
        if self.stages:
            if not any(stage.steps for stage, _ in self.each_stage(Path())):
                raise ValueError("steps must be at least 1 in some stage")
        elif not self.start:
            if self.behind == "start":
                raise ValueError('behind = "start" needs a starting model: give start, or name a model as behind')
            self.new_model()

    def new_model(self) -> dict[str, Any]:
        """The architecture and whole config of a model with no `start`. Fields left out are at today's defaults."""
        name, fields = name_and_fields(self.model)
        return {"architecture": name, **dataclasses.asdict(from_mapping(ARCHITECTURES[name][1], fields, "model."))}

    def source(self, corpus: Corpus) -> Callable[[Dice], Scenes]:
        if self.scenes not in SCENES_WITH_SHARES:
            kind = VariedPaperScenes if self.scenes == "varied" else PaperScenes
            return kind(corpus, vary_voices=True, loose_share=self.loose_share)
        shares = {name: share for name, share in self.shares.items() if name in EFFECTS}
        source = SCENES_WITH_SHARES[self.scenes](corpus, shares)
        if shares != self.shares:
            source.add("noise_in_target", earlier.noise_in_target(self.shares))
        return source

    @property
    def slots(self) -> int:
        """How many scenes are in play."""
        return max(1, self.pool) * self.batch

    def each_stage(self, out: Path) -> list[tuple["Recipe", Path]]:
        """Each stage's recipe and folder. One starts from the model that the stage before has written."""
        if not self.stages:
            return [(self, out)]
        common, found = dataclasses.asdict(self) | {"stages": list[Any]()}, list[tuple[Recipe, Path]]()
        for number, stage in enumerate(self.stages, 1):
            start = {"start": str(found[-1][1] / BEST_MODEL)} if found else {}
            try:
                if "stages" in stage:
                    raise ValueError("a stage cannot have stages")
                found.append((from_mapping(Recipe, _merged(common | start, stage)), out / f"stage-{number}"))
            except ValueError as error:
                raise ValueError(f"stage {number}: {error}") from error
        return found

    def with_budget(self, steps: int | None = None, seconds: float | None = None) -> "Recipe":
        """A budget for the whole run, which its stages share in the proportion of their own. With time alone, no
        number of steps ends it."""
        if seconds is not None and not seconds > 0:
            raise ValueError(f"a budget in seconds must be over 0, got {seconds}")
        own = [stage for stage, _ in self.each_stage(Path())]
        by_time = all(stage.seconds for stage in own)
        lengths = [stage.seconds if by_time else stage.steps for stage in own] if len(own) > 1 else [1]
        ends = list(itertools.accumulate(lengths, initial=0))
        shares = []
        for before, after in itertools.pairwise(ends):
            share: dict[str, Any] = {}
            if seconds is not None and after > before:
                share = {"seconds": seconds * (after - before) / ends[-1], "steps": UNLIMITED_STEPS}
            if steps is not None:
                share["steps"] = int(steps * (after / ends[-1]) + 1e-6) - int(steps * (before / ends[-1]) + 1e-6)
            shares.append(share)
        if not self.stages:
            return dataclasses.replace(self, **shares[0])
        return dataclasses.replace(self, stages=[a | b for a, b in zip(self.stages, shares, strict=True)])

    def is_spent(self, step: int, seconds: float) -> bool:
        return step >= self.steps or 0 < self.seconds <= seconds

    def learning_rate_at(self, step: int, seconds: float = 0) -> float:
        """A linear rise, a plateau, and a linear fall over the last `decay_share` of the steps, or of the time."""
        rise = (step + 1) / (self.warmup_steps + 1)
        fall = (self.steps - step) / max(1.0, self.decay_share * self.steps)
        if self.seconds and self.decay_share:
            fall = min(fall, max(0, 1 - seconds / self.seconds) / self.decay_share)
        return self.learning_rate * min(1.0, rise, fall)


def _why_idle(key: str, stage: Recipe, own: Container[str]) -> str | None:
    name = key.partition(".")[0]
    if name in ("scenes", "loose_share", "shares") and "calls" in own:
        return "the calls are given, and not simulated"
    if name in ("start", "model", "stages") and "model" in own:
        return "the model is given"
    if name in ("steps", "seconds") and name in own:
        return "the budget is given"
    if name == "level" and "loss" in own:
        return "the loss is given"
    if name == "loose_share" and stage.scenes in SCENES_WITH_SHARES:
        return f"it is not a setting of the {stage.scenes} scenes"
    if name == "loss" and key.partition(".")[2] in FILTER_LOSSES and stage.mode != "joint":
        return f"no gradient passes the filter in {stage.mode} mode"
    if name == "endless_rows" and stage.slots < 2:
        return "the only call in play must start cold"
    return None


def refuse_idle_keys(keys: Iterable[str], recipes: Iterable[Recipe], own: Container[str] = ()) -> None:
    """Raise for a key, or an assignment to one, that has no effect in any stage of any of the recipes.

    `own` holds those of "calls", "model", "loss", "steps" and "seconds" that the user gives in place of the recipe's.
    """
    stages = [stage for recipe in recipes for stage, _ in recipe.each_stage(Path())]
    for key in (each.partition("=")[0].strip() for each in keys):
        if all(causes := [_why_idle(key, stage, own) for stage in stages]):
            raise ValueError(f"{key} has no effect here: {causes[0]}")


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A table's keys are changed one by one."""
    both = (name for name in TABLES if isinstance(base.get(name), dict) and isinstance(changes.get(name), dict))
    return base | changes | {name: base[name] | changes[name] for name in both}


def _over_stages(values: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`_merged`, with changes that reach every stage: a stage's own value gives way to them."""

    def without(stage: Any, changed: dict[str, Any]) -> Any:
        if not isinstance(stage, dict):
            return stage
        tables = {name for name in TABLES if isinstance(changed.get(name), dict)}
        kept = {key: value for key, value in stage.items() if key in tables or key not in changed}
        return {key: without(value, changed[key]) if key in tables else value for key, value in kept.items()}

    if isinstance(values.get("stages"), list):
        values = values | {"stages": [without(stage, changes) for stage in values["stages"]]}
    return _merged(values, changes)


def parse_value(text: str) -> Any:
    """As TOML, or else as a word without its quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text


def as_assignments(changes: Iterable[tuple[str, Any]]) -> list[str]:
    """Keys and values as `--set` takes them. A table becomes an assignment for each of its keys."""
    found = []
    for key, value in changes:
        if isinstance(value, Mapping):
            found += as_assignments((f"{key}.{name}", each) for name, each in value.items())
        else:
            found.append(f"{key}={json.dumps(value, default=str)}")
    return found


def _assigned(values: dict[str, Any], assignment: str) -> dict[str, Any]:
    key, equals, text = assignment.partition("=")
    if not equals:
        raise ValueError(f"--set needs KEY=VALUE, got {assignment!r}")
    table, _, name = key.strip().rpartition(".")
    if not table:
        return _over_stages(_over_stages(values, {name: None}), {name: parse_value(text)})  # a table is replaced whole
    if table not in TABLES:
        raise ValueError(f"--set {assignment}: {table} is not one of the tables {', '.join(TABLES)}")
    return _over_stages({"loss": DEFAULT_LOSS.copy()} | values, {table: {name: parse_value(text)}})


def shipped_recipes() -> dict[str, Path]:
    """An installed package holds a copy of the repository's `train/recipes`."""
    package = Path(__file__).parents[1]
    folder = package / "recipes" if (package / "recipes").is_dir() else package.parent / "train" / "recipes"
    return {path.relative_to(folder).as_posix().removesuffix(".toml"): path for path in sorted(folder.rglob("*.toml"))}


def _find(path: Path, beside: Path = Path(), is_earlier: bool = False) -> Path:
    """A file, or a shipped recipe. In a recipe that `is_earlier`, a name means what it meant then."""
    if (beside / path).is_file() or path.suffix:
        return beside / path
    shipped, then = shipped_recipes(), earlier.FOLDER / f"{path}.toml"
    if (is_earlier or path.as_posix() not in shipped) and not path.is_absolute() and then.is_file():
        return then
    if path.as_posix() not in shipped:
        raise FileError(path, f"is neither a file nor a shipped recipe ({', '.join(shipped)})")
    return shipped[path.as_posix()]


def _parse(path: Path) -> dict[str, Any]:
    check_readable(path)
    raw = path.read_bytes()
    try:
        values = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeDecodeError as error:
        raise FileError(path, f"is not UTF-8 text (byte {error.start})") from error
    except ValueError as error:
        raise FileError(path, str(error)) from error
    except RecursionError as error:
        raise FileError(path, "is nested too deeply") from error
    if type(version := values.get("format_version", 1)) is not int or version < 1:
        raise FileError(path, f"format_version must be 1 or {FORMAT_VERSION}, got {version!r}")
    if problem := version_problem(version, FORMAT_VERSION):
        raise FileError(path, problem)
    return values


def _read_values(path: Path, extended_by: Sequence[Path] = ()) -> dict[str, Any]:
    """A file's keys, over those that it extends. The format is that of the last file to name an architecture."""
    values = _parse(path)
    if any(map(path.samefile, extended_by)):
        raise FileError(path, "extends itself")
    version, formats = values.pop("format_version", None), list[int]()

    def extended(table: dict[str, Any], *left_out: str) -> dict[str, Any]:
        if not isinstance(base := table.pop("extends", ""), str):
            raise FileError(path, f"extends must be a recipe's name or path, got {base!r}")
        inherited = _read_values(_find(Path(base), path.parent, version == 1), [*extended_by, path]) if base else {}
        formats.extend(filter(None, [inherited.pop("format_version", None)]))
        if isinstance(table.get("model"), dict) and "architecture" in table["model"]:
            formats.append(version or 1)
        return _over_stages({key: value for key, value in inherited.items() if key not in left_out}, table)

    if isinstance(stages := values.get("stages"), list):
        # A later stage starts from the one before, whatever it extends.
        values["stages"] = [
            extended(stage, *["start"] * (index > 0)) if isinstance(stage, dict) else stage
            for index, stage in enumerate(stages)
        ]
    return extended(values) | ({"format_version": formats[-1]} if formats else {})


def recipe_of(values: dict[str, Any]) -> Recipe:
    """From the keys of any format."""
    now = values | {"format_version": FORMAT_VERSION}
    if values.get("format_version") == 1:
        now = earlier.with_first_defaults(now)
    return from_mapping(Recipe, now)


def _idle_in_file(own: dict[str, Any], recipe: Recipe) -> Iterator[str]:
    """Why some of a file's own keys have no effect in the recipe that it gives."""

    def keys(table: dict[str, Any]) -> set[str]:
        return {each.partition("=")[0] for each in as_assignments(table.items())} - {"stages", "format_version"}

    stages = [stage for stage, _ in recipe.each_stage(Path())]
    for number, table in enumerate([own, *own.get("stages", [])]):
        for key in sorted(keys(table) - {"extends"}):
            causes = [_why_idle(key, stage, ()) for stage in ([stages[number - 1]] if number else stages)]
            if not number and own.get("stages") and all(key in keys(stage) for stage in recipe.stages):
                causes = ["every stage has its own"]
            if own.get("format_version", 1) > 1 and key.removeprefix("shares.") in earlier.TARGET_SHARES:
                causes = ["it is of format 1, and the target is now the talker alone"]
            if all(causes):
                yield f"{f'stage {number}: ' * bool(number)}{key} has no effect: {causes[0]}"


def read_recipe(path: Path | str | Recipe, overrides: Sequence[str] = ()) -> Recipe:
    """Read a recipe by its path or shipped name, then apply overrides such as `steps=100` or `model.width=128`."""
    if isinstance(path, Recipe):
        return recipe_of(functools.reduce(_assigned, overrides, dataclasses.asdict(path)))
    own = _parse(path := _find(Path(path)))
    version = own.get("format_version", 1)
    values = {"format_version": version} | _read_values(path)
    try:
        recipe = recipe_of(functools.reduce(_assigned, overrides, values))
    except ValueError as error:
        raise FileError(path, str(error)) from error
    try:
        idle = list(_idle_in_file(own, recipe_of(values) if overrides else recipe))
    except ValueError:  # the file is whole only with its overrides
        return recipe
    if idle and version > 1:
        raise FileError(path, idle[0])
    for cause in idle:
        say(f"warning: {path}: {cause}")
    return recipe
