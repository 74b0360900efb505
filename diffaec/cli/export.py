"""`diffaec export`: write a model as one ONNX file."""

import argparse
from pathlib import Path

from diffaec.cli.shared import load_model, protect
from diffaec.errors import FileError


def export(options: argparse.Namespace) -> int:
    from diffaec import export as exporter

    protect([Path(options.model)], options.output)
    try:
        exporter.export(load_model(options.model), options.output)
    except ModuleNotFoundError as error:
        raise FileError(
            options.output, f"cannot be exported without {error.name}; install diffaec's [onnx] extra"
        ) from error
    print(f"wrote {options.output}")
    return 0
