"""Writes docs/reference.md from the docstrings: python docs/sources/reference.py"""

import dataclasses
import inspect
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

PAGE = Path(__file__).parents[1] / "reference.md"
INTRODUCTION = """# Reference

This page defines diffaec's public Python interface. Every name on it, with its arguments, keeps working in later \
releases. So do the command's options, the [config fields](settings.md), the [recipe keys](recipes.md), and the C \
functions in \
`diffaec.h`. Other modules are there to be read, and may change.

`python docs/sources/reference.py` writes the page from the docstrings, and a test checks that it is current. In \
shapes, `...` stands for any batch dimensions.
"""
# All that is in these modules' `__all__` is public, and of one more module only a few names.
MODULES = "runtime adapters.pipecat adapters.livekit recordings training scenes losses metrics evaluation export"
SINGLE_NAMES = {"dsp.framing": ["irfft", "rfft"]}
MEMBERS = {
    "Canceller": "forward initial_state step run echo_delay impulse_response step_size stream save",
    "Cascade": "forward",
    "Comparison": "plot",
    "Controls": "neutral",
    "Dice": "uniform gain chance white wander tensor",
    "EchoFilter": "tap stats noise_reduction_db speech_probability",
    "Folders": "under",
    "KalmanFilter": "forward",
    "Loss": "forward",
    "Observation": "echo",
    "Report": "summary",
    "Scores": "table means",
    "Stream": "latency noise_reduction_db process play capture clear stats flush reset "
    "state_dict load_state_dict save restore",
    "Trace": "plot",
}
FRAMEWORKS = """pipecat.audio.filters.base_audio_filter pipecat.frames.frames pipecat.transports.base_output
livekit livekit.agents livekit.agents.voice"""


class _Anything(type):
    """Stands for a voice framework, and for each class in it, so that the adapters can be read without them."""

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return _Anything(name, (), {})


def _public_names() -> Iterator[tuple[str, dict[str, Any]]]:
    for name in ("", *MODULES.split(), *SINGLE_NAMES):
        if name.startswith("adapters"):
            with patch.dict(sys.modules, {each: _Anything(each, (), {}) for each in FRAMEWORKS.split()}):
                module = import_module(f"diffaec.{name}")
        else:
            module = import_module(f"diffaec.{name}".rstrip("."))
        yield module.__name__, {each: getattr(module, each) for each in SINGLE_NAMES.get(name) or module.__all__}


def _signature(thing: Any) -> str:
    if isinstance(thing, type) and issubclass(thing, Exception):
        thing = thing.__init__
    kept = [each for each in inspect.signature(thing).parameters.values() if each.name not in ("self", "cls")]
    bare = [each.replace(annotation=each.empty) for each in kept]
    bare = [each.replace(default=...) if len(repr(each.default)) > 40 else each for each in bare]
    return str(inspect.Signature(bare)).replace("Ellipsis", "...").replace("<factory>", "...")


def _description(name: str, thing: Any) -> str:
    text = inspect.cleandoc(thing.__doc__ or "")
    if not text or text.startswith(f"{getattr(thing, '__name__', '')}("):  # as a dataclass makes up
        raise ValueError(f"{name} has no docstring")
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(
        r"^(Args|Attributes):\n", lambda found: f"{found[1].replace('Args', 'Arguments')}:\n\n", text, flags=re.M
    )
    text = re.sub(r"^    (\*{0,2}\w+(?:, \w+)*): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"\b(?:docs/)(\w+\.md)", r"[\1](\1)", text)


def _entry(name: str, thing: Any) -> Iterator[str]:
    if not callable(thing):
        yield f"### `{name}`\n\n" + (
            f"Its keys are `{'`, `'.join(thing)}`." if isinstance(thing, dict) else f"`{thing!r}`"
        )
        return
    is_config = dataclasses.is_dataclass(thing) and name.endswith("Config")
    call = name + ("(...)" if is_config else _signature(thing))
    yield f"### `{name}`\n\n```\n{call}\n```\n\n{_description(name, thing)}"
    for member in MEMBERS.get(name, "").split():
        if any(member in vars(base) for base in thing.__mro__):
            found = getattr(thing, member)
            head = f"{name}.{member}{'' if isinstance(found, property) else _signature(found)}"
            yield f"#### `{head}`\n\n{_description(f'{name}.{member}', found)}"


def page() -> str:
    parts, homes = [INTRODUCTION.rstrip()], dict[int, str]()
    for module, things in _public_names():
        parts.append(f"## `{module}`")
        for name, thing in things.items():
            if callable(thing) and id(thing) in homes:
                parts.append(f"### `{name}`\n\nThe same as `{homes[id(thing)]}`.")
            else:
                parts.extend(_entry(name, thing))
                homes[id(thing)] = f"{module}.{name}"
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
