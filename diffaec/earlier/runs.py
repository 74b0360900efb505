"""Runs from before there was a record. Each checkpoint held some of its digests, by the words of their refusals."""

from collections.abc import Mapping
from typing import Any

DEFAULT = "default-3"  # what `default` meant in them


def digests_in(header: Mapping[str, Any]) -> dict[str, Any]:
    """By their names in a record. That of the data is another digest than a record's."""
    marks = header.get("given", {})
    of_files = marks.get("other data", "")  # that of a Dataset says "calls"
    found = {
        "starting weights": marks.get("other starting weights", marks.get("another starting model")),
        "loss function": marks.get("a loss function of other code or values"),
        "data of an earlier release": marks.get("other calls", "" if "calls" in of_files else of_files),
    }
    no_loss = {"loss function": None} if marks.get("another loss function") == "NoneType" else {}
    return {key: mark for key, mark in found.items() if mark} | no_loss
