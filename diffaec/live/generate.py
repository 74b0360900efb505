"""Writes the C headers that follow from Python: constants, config fields, and the state's layout.

python -m diffaec.live.generate [--check]
"""

import argparse
import ast
import dataclasses
import functools
import inspect
import random
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from diffaec import layout
from diffaec.config import NATIVE_FIELDS, DeviceConfig
from diffaec.dsp.states import named_leaves
from diffaec.earlier.configs import FIRST_DEFAULTS
from diffaec.earlier.state_names import BEGINNINGS
from diffaec.models.device_canceller import DeviceCanceller

SOURCES = Path(__file__).parent / "c"
FOLDERS = ("dsp", "networks", "stages", "earlier")
STREAM_MODULES = (
    "high_band",
    "resampling",
    *(f"live.{name}" for name in ("backlog", "far_queue", "hold", "lateness", "monitor", "settings")),
)
UNPREFIXED = ("layout", "dsp.framing")  # the other modules' names go before their constants'


def _ported_modules() -> list[str]:
    """Those with a header of the same name."""
    headers = (path.relative_to(SOURCES) for folder in FOLDERS for path in SOURCES.glob(f"{folder}/*.h"))
    twins = (path for path in headers if (SOURCES.parents[1] / path).with_suffix(".py").exists())
    return ["config", "layout", *sorted(".".join(path.with_suffix("").parts) for path in twins), *STREAM_MODULES]


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return "{" + ", ".join(map(_literal, value)) + "}"
    return f"{value!r}f" if isinstance(value, float) else str(int(value))


def _is_numeric(value: Any) -> bool:
    return all(map(_is_numeric, value)) if type(value) is tuple else type(value) in (int, float)


def constants() -> Iterator[str]:
    for name in _ported_modules():
        module = import_module(f"diffaec.{name}")
        prefix = "" if name in UNPREFIXED else f"{name.rpartition('.')[2].upper()}_"
        assignments = (node for node in ast.parse(inspect.getsource(module)).body if isinstance(node, ast.Assign))
        for node in (node for each in assignments for node in ast.walk(each.targets[0]) if isinstance(node, ast.Name)):
            if node.id.isupper() and _is_numeric(value := getattr(module, node.id)):
                yield f"#define {prefix}{node.id} {_literal(value)}"


def _macro(head: str, rows: list[str]) -> str:
    return " \\\n    ".join([f"#define {head}", *rows])


def _varied_configs(count: int) -> Iterator[DeviceConfig]:
    """So unlike each other that no two sizes or switches go together by chance."""
    rng, fields = random.Random(0), [field for field in dataclasses.fields(DeviceConfig) if field.name in NATIVE_FIELDS]

    def values(field: Any) -> tuple[Any, ...]:
        if field.type in (int, float):
            (least, most), usual = field.metadata["range"], getattr(DeviceConfig(), field.name)
            return least, usual, min(most, 2 * usual or most)
        return ("tokens", "bands") if field.name == "network" else (False, True)

    while count:
        with suppress(ValueError):
            yield DeviceConfig(**{field.name: rng.choice(values(field)) for field in fields})
            count -= 1


def _size_that(fits: Callable[[str], bool], array: str) -> str:
    sizes = layout.Sizes(DeviceConfig())
    names = [name for name in (*vars(sizes), *dir(sizes.config)) if isinstance(sizes[name], int | float)]
    found = [name for name in names if fits(name)]
    if len(found) != 1:
        raise ValueError(f"each size of {array}, and its switch, must be one attribute of layout.Sizes; found {found}")
    return found[0]


@functools.cache
def state_arrays() -> dict[layout.Array, float]:
    """Each array of the state with its first value, read off `initial_state`. A layer's number is written as #."""
    states = []
    for each in _varied_configs(120):
        leaves = named_leaves(DeviceCanceller(each).initial_state())
        states.append((layout.Sizes(each), {re.sub(r"\d+$", "#", name): leaf for name, leaf in leaves.items()}))

    def describe(name: str) -> tuple[layout.Array, float]:
        having = [(sizes, state[name]) for sizes, state in states if name in state]
        leaf, when = having[0][1], ""
        if len(having) < len(states):
            when = _size_that(lambda key: all(bool(sizes[key]) == (name in state) for sizes, state in states), name)

        def size(axis: int) -> int | str:
            if all(other.shape[axis] == leaf.shape[axis] for _, other in having):
                return leaf.shape[axis]
            return _size_that(lambda key: all(sizes[key] == other.shape[axis] for sizes, other in having), name)

        array = layout.Array(name, tuple(map(size, range(leaf.ndim))), when, leaf.is_complex())
        return array, float(f"{leaf.flatten()[0].real:.7g}")

    return dict(map(describe, sorted({name for _, state in states for name in state})))


def config() -> Iterator[str]:
    """The network's name is left to `model_file.c`, which alone knows what has been ported."""
    fields = [
        field for field in dataclasses.fields(DeviceConfig) if field.name in NATIVE_FIELDS and field.type is not str
    ]
    arrays = (*state_arrays(), *layout.OBSERVED)
    used = {size for array in arrays for size in (*array.shape, array.when) if isinstance(size, str) and size}
    yield "typedef struct {"
    yield from (f"    {'double' if field.type is float else 'int'} {field.name};" for field in fields)
    yield from (f"    int {name}; /* derived */" for name in sorted(used - {field.name for field in fields}))
    yield "} Config;\n"
    rows = []
    for field in fields:
        kind = {bool: "FLAG", int: "WHOLE", float: "REAL"}[field.type]  # type: ignore[index]
        bounds = (min(bound, 2**30) for bound in field.metadata.get("range", ()))
        numbers: list[Any] = [FIRST_DEFAULTS[field.name], *bounds]
        values = (repr(value) if field.type is float else str(int(value)) for value in numbers)
        rows.append(f"{kind}({field.name}, {', '.join(values)})")
    yield _macro("CONFIG_FIELDS(FLAG, WHOLE, REAL)", rows)


def _member(word: str) -> str:
    return "far_end" if word == "far" else word  # Windows defines `far`


def _type_name(word: str) -> str:
    return word.title().replace("_", "") + "State"


def _members(arrays: list[tuple[list[str], layout.Array]], types: list[str]) -> list[str]:
    """The declarations of one level of the dotted names. Each deeper level adds a structure to `types`."""
    found = []
    for word in dict.fromkeys(words[0] for words, _ in arrays):
        inner = [(words[1:], array) for words, array in arrays if words[0] == word]
        rest, array = inner[0]
        if rest in ([], ["#"]):
            found.append(f"{'Spectra' if array.is_complex else 'Grid'} {_member(word)}{'[MOST_LAYERS]' * bool(rest)};")
        else:
            body = "".join(f"    {member}\n" for member in _members(inner, types))
            types.append(f"typedef struct {{\n{body}}} {_type_name(word)};\n")
            found.append(f"{_type_name(word)} {word};")
    return found


def _size(size: int | str) -> str:
    return f"config->{size}" if isinstance(size, str) else str(size)


def state() -> Iterator[str]:
    (most_layers,) = (
        field.metadata["range"][1] for field in dataclasses.fields(DeviceConfig) if field.name == "layers"
    )
    count = sum(len(array.stored_names) * (most_layers if "#" in array.name else 1) for array in state_arrays())
    yield f"enum {{ MOST_LAYERS = {most_layers}, MOST_FIELDS = {count} }};\n"
    types: list[str] = []
    members = _members([(array.name.split("."), array) for array in state_arrays()], types)
    yield from types
    yield _macro("STATE_MEMBERS", members) + "\n"
    rows = []
    for array, first in state_arrays().items():
        shape = ", ".join(map(_size, (*array.shape, 0, 0)[:3]))
        for name in array.stored_names:
            member = ".".join(map(_member, name.removesuffix(".#").split(".")))
            rest = f'"{name.removesuffix("#")}", {_size(array.when or 1)}, {_literal(first)}, {shape}'
            rows.append(f"{'LAYERS' if '#' in name else 'ONE'}({member}, {rest})")
    yield "/* The member, its stored name, whether the config has it, its first value, and its shape. */"
    yield _macro("STATE_ARRAYS(ONE, LAYERS)", rows) + "\n"
    rows = [
        f"ONE({name.replace('.', '_')}, {_size(array.when or 1)}, {', '.join(map(_size, (1, *array.shape)[-2:]))})"
        for array in layout.OBSERVED
        for name in array.stored_names
    ]
    yield "/* The name, whether the config has it, its rows and its columns. */"
    yield _macro("OBSERVED_ARRAYS(ONE)", rows) + "\n"
    yield "/* How a stored name began in earlier releases, and how it begins now. */"
    yield _macro("EARLIER_BEGINNINGS", [f'{{"{old}", "{new}"}},' for old, new in BEGINNINGS.items()])


def headers() -> dict[Path, str]:
    texts = {}
    for write in (constants, config, state):
        guard = f"DIFFAEC_GENERATED_{write.__name__.upper()}_H"
        head = ["/* Written by `python -m diffaec.live.generate`. Change the Python, and run that. */"]
        head += ["/* clang-format off */", f"#ifndef {guard}", f"#define {guard}", ""]
        texts[SOURCES / "generated" / f"{write.__name__}.h"] = "\n".join([*head, *write(), "", "#endif", ""])
    return texts


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m diffaec.live.generate", description=__doc__.splitlines()[0])
    parser.add_argument("--check", action="store_true", help="write nothing, and fail if a header is out of date")
    check = parser.parse_args(arguments).check
    stale = {path: text for path, text in headers().items() if not path.exists() or path.read_text() != text}
    for path, text in stale.items():
        print(f"{path} {'is out of date' if check else 'was written'}")
        if not check:
            path.write_text(text)
    return int(check and bool(stale))


if __name__ == "__main__":
    sys.exit(main())
