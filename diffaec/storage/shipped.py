"""The models that ship in the package, and the kinds of file that hold a model."""

from pathlib import Path

from diffaec.errors import FileError, PathName
from diffaec.storage.tensor_file import TensorFile

MODEL_FILE = TensorFile("model", 1, is_finite=True)
CHECKPOINT_FILE = TensorFile("checkpoint", 1)
SHIPPED = {path.stem: path for path in sorted((Path(__file__).parents[1] / "weights").glob("*.safetensors"))}


def find_model(model: PathName) -> PathName:
    """The file of a shipped name, or the path itself."""
    path = SHIPPED.get(model, model) if isinstance(model, str) else model
    if not Path(path).exists():
        raise FileError(path, f"is neither a file nor a shipped model ({', '.join(SHIPPED)})")
    return path
