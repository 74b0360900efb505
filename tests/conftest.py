import numpy as np
import pytest
import soundfile
import torch
from hypothesis import Phase, settings

import diffaec
from diffaec.cli import main
from tests.helpers import demo_call, room

torch.set_num_threads(1)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def default():
    return diffaec.load().requires_grad_(False)


@pytest.fixture(scope="session")
def exported(tmp_path_factory, worker_id):
    own = tmp_path_factory.getbasetemp()
    path = (own if worker_id == "master" else own.parent) / "aec.onnx"  # one for all workers, written atomically
    assert path.exists() or main(["export", "-o", str(path)]) == 0
    return path


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """A small data folder, made from the demo's synthetic voices and decaying noise."""
    root = tmp_path_factory.mktemp("data")
    mic, far = demo_call()
    for number, split in enumerate(["train"] * 4 + ["valid"] * 2 + ["test"] * 2):
        voice = np.roll(far[: 11 * 16000] if number % 2 else mic[7 * 16000 :], 9000 * number)[:64000]
        hiss = 0.1 * np.random.default_rng(number).standard_normal(8000)
        for kind, signal in (("speech", voice), ("rir", 0.9 * room(number, 0.3, 6000)), ("noise", hiss)):
            (root / kind / split / str(number)).mkdir(parents=True)
            soundfile.write(root / kind / split / str(number) / "one.flac", signal, 16000)
    return root
