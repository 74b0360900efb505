"""The container of everything that is stored: safetensors, with a kind, a version and a JSON header."""

import io
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, BinaryIO

import numpy as np
import safetensors
import safetensors.numpy

from diffaec.errors import FileError, PathName
from diffaec.storage.files import atomic_write, check_readable

LONGEST_HEADER = 100_000_000  # bytes, as in safetensors


def checksum(arrays: Mapping[str, np.ndarray]) -> str:
    """CRC-32 of the arrays' bytes, in the order of their names."""
    total = 0
    for name in sorted(arrays):
        total = zlib.crc32(arrays[name].tobytes(), total)
    return f"{total:08x}"


def _header(file: BinaryIO) -> dict[str, Any]:
    if (size := int.from_bytes(file.read(8), "little")) > LONGEST_HEADER:
        raise ValueError("its header is too large")
    try:
        return dict(json.loads(file.read(size)))
    except RecursionError as error:
        raise ValueError("its header is nested too deeply") from error


def _metadata(file: BinaryIO) -> dict[str, str]:
    return {key: str(value) for key, value in dict(_header(file).get("__metadata__") or {}).items()}


def _contents(file: BinaryIO) -> bytes:
    """All of the file, unless it is longer than its header says: that rest may be too large to read."""
    file.seek(0)
    ends = [entry["data_offsets"][1] for name, entry in _header(file).items() if name != "__metadata__"]
    if file.tell() + max(ends, default=0) < file.seek(0, io.SEEK_END):
        raise ValueError("it goes on after its last tensor")
    file.seek(0)
    return file.read()


def version_problem(found: int, known: int) -> str | None:
    if found <= known:
        return None
    return f"has format version {found}, newer than the {known} that this release reads; upgrade diffaec"


@dataclass(frozen=True)
class TensorFile:
    """One kind of file, such as a model or a checkpoint, at the format version that is written today."""

    kind: str
    version: int
    is_finite: bool = False  # whether a NaN in it is a fault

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

    def read(self, path: PathName, only_header: bool = False) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        check_readable(path)
        try:
            with open(path, "rb") as file:  # not by safetensors, which cannot take a name that is not UTF-8
                metadata = _metadata(file)
                self.check_identity(path, metadata)
                header = dict(json.loads(metadata["header"]))
                if only_header:
                    return {}, header
                arrays = {name: array.copy() for name, array in safetensors.numpy.load(_contents(file)).items()}
        except FileError:
            raise
        except (safetensors.SafetensorError, OSError, LookupError, TypeError, ValueError) as error:
            raise FileError(path, f"is damaged, or is not a diffaec {self.kind} ({error})") from error
        if metadata.get("checksum") != checksum(arrays):
            raise FileError(path, "is damaged: its tensors do not match their checksum")
        if self.is_finite and not all(np.isfinite(array).all() for array in arrays.values()):
            raise FileError(path, "holds weights that are NaN or infinite")
        return arrays, header

    @staticmethod
    def header_of(stored: bytes) -> dict[str, Any]:
        """Of a file's bytes, which are known to be whole."""
        return dict(json.loads(_metadata(io.BytesIO(stored))["header"]))

    @staticmethod
    def kind_of(path: PathName) -> str | None:
        """What a file says that it is, if it can be read at all."""
        try:
            with open(path, "rb") as file:
                return _metadata(file).get("kind")
        except (OSError, TypeError, ValueError):
            return None

    def check_identity(self, path: PathName, metadata: Mapping[str, str]) -> None:
        kind, version = metadata.get("kind", ""), metadata.get("format_version", "")
        if kind != f"diffaec {self.kind}":
            found = f" but a {kind}" if kind.startswith("diffaec ") else ""
            if kind == "diffaec state_dict":
                found += ": build your model, and call model.load_state_dict(safetensors.torch.load_file(path))"
            raise FileError(path, f"is not a diffaec {self.kind}{found}")
        if problem := version_problem(int(version), self.version) if version.isdecimal() else "has no format version":
            raise FileError(path, problem)
