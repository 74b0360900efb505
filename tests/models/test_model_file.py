import pickle
from pathlib import Path

import pytest
import safetensors.torch
import torch

import diffaec
from diffaec import FileError, PaperCanceller, PaperConfig
from diffaec.dsp.noise import ErrorNoise
from diffaec.storage.shipped import MODEL_FILE, SHIPPED
from diffaec.storage.tensor_file import TensorFile
from tests.helpers import KINDS, noisy_call, tiny


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_saved_model_comes_back_the_same(kind, dtype, tmp_path):
    aec, call = tiny(kind, transition=0.9).to(dtype), noisy_call(500)
    aec.save(tmp_path / "model")
    loaded = diffaec.load(tmp_path / "model")
    assert loaded.config == aec.config
    assert torch.equal(loaded(*call).near, aec(*call).near)


def rewrite(path, file=MODEL_FILE, **changes):
    arrays, header = MODEL_FILE.read(path)
    file.write(path, arrays, {"model": header["model"] | changes})


DAMAGE = {
    "is empty": lambda path: path.write_bytes(b""),
    "is damaged, or is not": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "checksum": lambda path: path.write_bytes(path.read_bytes()[:-4] + b"\1\2\3\4"),
    "or is not a diffaec model": lambda path: torch.save({}, path),
    "is not a diffaec model$": lambda path: safetensors.torch.save_file({"weight": torch.ones(1)}, path),
    "but a diffaec checkpoint": lambda path: rewrite(path, TensorFile("checkpoint", 1)),
    "version 2, newer": lambda path: rewrite(path, TensorFile("model", 2)),
    "do not make a model": lambda path: rewrite(path, width=9),
    "unknown key 'model.wings'": lambda path: rewrite(path, wings=2),
    "Git LFS": lambda path: path.write_text("version https://git-lfs.github.com/spec/v1\n"),
    "neither a file nor a shipped model": Path.unlink,
}


@pytest.mark.parametrize("words", DAMAGE)
def test_a_bad_model_file_gets_an_error_that_names_it(words, tmp_path):
    path = tmp_path / "bad.safetensors"
    tiny("paper").save(path)
    DAMAGE[words](path)
    with pytest.raises(FileError, match=words) as raised:
        diffaec.load(path)
    assert str(raised.value).startswith(str(path))
    assert str(pickle.loads(pickle.dumps(raised.value))) == str(raised.value)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    path.write_bytes(b"old")

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(FileError, match="No space left"):
        tiny("paper").save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_model_with_foreign_parts_is_not_saved_as_if_it_had_none(tmp_path):
    config = tiny("paper").config
    with pytest.raises(ValueError, match="state_dict"):
        PaperCanceller(config, noise=ErrorNoise(config)).save(tmp_path / "model")


def test_loading_leaves_the_random_numbers_alone():
    before = torch.get_rng_state()
    diffaec.load()
    assert torch.equal(before, torch.get_rng_state())


def test_shipped_weights_fit_a_wheel_of_40_mb():
    assert set(SHIPPED) == {"default", "default-1", "default-2", "default-3", "paper", "paper-joint"}
    assert sum(path.stat().st_size for path in SHIPPED.values()) < 39e6


@pytest.mark.parametrize("fields", [{"transition": 1.5}, {"block": 256.0}, {"noise": "none"}, {"width": True}])
def test_a_bad_config_names_its_field(fields):
    with pytest.raises(ValueError, match=f"^{next(iter(fields))} must be"):
        PaperConfig(**fields)
