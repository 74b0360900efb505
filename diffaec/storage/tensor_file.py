"""The container of everything that is stored: safetensors, with a kind, a version and a JSON header."""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from diffaec.errors import FileError, PathName
from diffaec.storage.files import atomic_write, check_readable


def checksum(arrays: Mapping[str, np.ndarray]) -> str:
    """CRC-32 of the arrays' bytes, in the order of their names."""
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].tobytes(), total)
    return f"{total:08x}"


def version_problem(found: int, known: int) -> str | None:
    if found <= known:
        return None
    return f"has format version {found}, newer than the {known} that this release reads; upgrade diffaec"


@dataclass(frozen=True)
class TensorFile:
    """One kind of file, such as a model or a checkpoint, at the format version that is written today."""

    kind: str
    version: int

    def to_bytes(self, arrays: Mapping[str, np.ndarray], header: Mapping[str, Any]) -> bytes:
        stored = {name: np.array(array, order="C") for name, array in arrays.items()}
        metadata = {
            "kind": f"diffaec {self.kind}",
            "format_version": str(self.version),
            "header": json.dumps(header),
            "checksum": checksum(stored),
        }
        return safetensors.numpy.save(stored, metadata)

    def write(self, path: PathName, arrays: Mapping[str, np.ndarray], header: Mapping[str, Any]) -> None:
        with atomic_write(path) as temporary:
            temporary.write_bytes(self.to_bytes(arrays, header))

    def read(self, path: PathName) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        check_readable(path)
        try:
            with safetensors.safe_open(path, "np") as file:
                metadata = file.metadata() or {}
                self.check_identity(path, metadata)
                arrays = {name: file.get_tensor(name).copy() for name in file.keys()}  # noqa: SIM118
            header = dict(json.loads(metadata["header"]))
        except FileError:
            raise
        except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
            raise FileError(path, f"is damaged, or is not a diffaec {self.kind} ({error})") from error
        if metadata.get("checksum") != checksum(arrays):
            raise FileError(path, "is damaged: its tensors do not match their checksum")
        return arrays, header

    @staticmethod
    def kind_of(path: PathName) -> str | None:
        """What a file says that it is, if it can be read at all."""
        try:
            with safetensors.safe_open(path, "np") as file:
                return (file.metadata() or {}).get("kind")
        except (safetensors.SafetensorError, OSError):
            return None

    def check_identity(self, path: PathName, metadata: Mapping[str, str]) -> None:
        kind, version = metadata.get("kind", ""), metadata.get("format_version", "")
        if kind != f"diffaec {self.kind}":
            found = f" but a {kind}" if kind.startswith("diffaec ") else ""
            raise FileError(path, f"is not a diffaec {self.kind}{found}")
        if problem := version_problem(int(version), self.version) if version.isdecimal() else "has no format version":
            raise FileError(path, problem)
