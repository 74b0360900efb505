"""`diffaec export`: write a model as one ONNX file."""

import argparse
from pathlib import Path

from diffaec.cli.shared import blaming
from diffaec.errors import FileError
from diffaec.models.model_file import load
from diffaec.storage.files import protect


def export(options: argparse.Namespace) -> int:
    from diffaec import export as exporter

    protect([Path(options.model)], options.output)
    aec = load(options.model)
    aec.comfort_noise = options.comfort_noise
    try:
        with blaming(options.model):
            if options.noise_reduction is not None:
                aec.noise_reduction_db = options.noise_reduction
            exporter.export(aec, options.output)
    except ModuleNotFoundError as error:
        raise FileError(
            options.output, f"cannot be exported without {error.name}; install diffaec's [onnx] extra"
        ) from error
    print(f"wrote {options.output}")
    return 0
