"""The examples in the README and the docs, run as they are written."""

import dataclasses
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import soxr
import torch

import diffaec
from diffaec.extras import optional
from diffaec.live.formats import to_int16
from diffaec.training.recipe import Recipe, read_recipe
from diffaec.training.start import first_model
from tests.helpers import RATE, agreement, demo_call, loss_db

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SOURCES = f"{ROOT}{os.pathsep}{ROOT / 'docs/sources'}"


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_examples(*marks):
    """The embedding page's first example, and those that hold one of `marks`."""
    first, *rest = examples("docs/embedding.md")
    names = {}
    for example in [first, *(example for example in rest if any(mark in example for mark in marks))]:
        exec(example, names)
    return names


@pytest.fixture
def beside_export(exported, tmp_path, monkeypatch):
    shutil.copy(exported, tmp_path / "aec.onnx")
    monkeypatch.chdir(tmp_path)


def test_the_readmes_example_gives_gradients():
    names = {}
    exec(*examples("README.md"), names)
    assert all(parameter.grad.any() for parameter in names["aec"].parameters())


@pytest.mark.slow
def test_a_recogniser_hears_the_talker_and_can_fine_tune_the_canceller():
    try:
        names = run_examples("recogniser")
    except OSError as error:
        pytest.skip(f"the recogniser cannot be downloaded: {error}")
    assert "HEAR YOU" in names["text"]
    assert "CABLES" not in names["text"]
    assert names["aec"].decay_profile.grad.any()  # which only the Kalman update uses


def test_a_users_own_mask_steers_the_filter():
    names = run_examples("MyMask", "MyNetwork")
    assert names["mine"].postfilter.layer.weight.grad.any()
    assert names["filtering"].postfilter.layer.weight.grad.any()
    assert names["steering"].postfilter.decide.weight.grad.any(-1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["on_devices", "with_nlms", "steering", "filtering"])
def test_the_examples_of_own_parts_cancel_and_export(name, tmp_path):
    aec, far = run_examples("MyMask", "MyNetwork")[name], 0.1 * torch.randn(RATE)
    is_device = isinstance(aec, diffaec.DeviceCanceller)  # its learnt profile expects a device's delay
    mic = 0.5 * far.roll(800 if is_device else 20)
    with torch.no_grad():
        out = aec(mic, far)
    assert loss_db(mic[-4000:].numpy(), out.error[-4000:].numpy()) > 6
    diffaec.export.export(aec, tmp_path / "own.onnx")
    stream = diffaec.runtime.Stream(tmp_path / "own.onnx")
    streamed = np.concatenate([stream.process(mic.numpy(), far.numpy()), stream.flush()])[stream.latency :]
    assert agreement(out.near, streamed) > 30


@pytest.mark.slow
def test_whispers_loss_trains_the_canceller_through_torchaudio(tmp_path, monkeypatch):
    import transformers

    monkeypatch.chdir(tmp_path)
    try:
        optional("torchaudio")
        transformers.WhisperConfig.from_pretrained("openai/whisper-tiny")
    except (ImportError, OSError) as error:
        pytest.skip(str(error))
    names = run_examples("whispers_loss")
    theirs = transformers.WhisperFeatureExtractor()(names["mic"].numpy(), sampling_rate=RATE).input_features
    assert agreement(theirs, names["log_mel"](names["mic"][None])) > 60
    assert not names["tuned"].decay_profile.equal(diffaec.load().decay_profile)


def test_a_library_that_does_not_load_is_named(tmp_path, monkeypatch):
    (tmp_path / "torchaudio.py").write_text("raise OSError('libcudart.so is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "torchaudio", raising=False)
    with pytest.raises(ImportError, match="same index as torch.*libcudart"):
        optional("torchaudio")


def test_the_loss_example_gives_gradients():
    assert run_examples("criterion")["inner"].decay_profile.grad.any()


@pytest.mark.slow
def test_the_evaluation_examples_score_compare_and_trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(examples("docs/evaluation.md")), names := {})
    assert names["scores"].means()["half"]["talker level, dB"].mean == pytest.approx(-6, abs=0.3)
    assert [len(seeds) for seeds in names["result"].models.values()] == [2, 2]
    assert names["seen"].misalignment[-1] < -6 and Path("trace.png").exists()


@pytest.mark.slow
def test_the_notebook_runs(tmp_path):
    """In a process of its own, since IPython's shell changes `sys` for good."""
    check = "assert len(result.models) == 2 and seen.erle.max() > 30"
    code = f"get_ipython().safe_execfile_ipy({str(ROOT / 'docs/tour.ipynb')!r}, raise_exceptions=True); {check}"
    environment = os.environ | {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(tmp_path)}
    subprocess.run([sys.executable, "-m", "IPython", "-c", code], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / "runs/tour/table.md").exists()


def test_the_filter_alone_removes_echo():
    names = run_examples("KalmanFilter")
    assert loss_db(names["mic"][4 * RATE : 5 * RATE].numpy(), names["error"][4 * RATE : 5 * RATE].numpy()) > 6


def live_example(mark):
    names = {"np": np, "diffaec": diffaec}
    exec(next(example for example in examples("docs/live.md") if mark in example), names)
    return names


def test_the_live_callback_removes_the_echo_and_keeps_the_talker_at_any_block_size():
    names = live_example("def callback")
    mic, far = to_int16(soxr.resample(np.stack(demo_call(), -1), RATE, 48000)).T
    for chunk in np.stack([far, far // 2], -1).reshape(-1, 960, 2):
        names["received"].put(chunk)
    edges = np.cumsum(np.random.default_rng(0).integers(1, 1500, len(mic) // 900))
    heard = np.split(mic[:, None], edges)
    played = [np.empty((len(chunk), 2), np.int16) for chunk in heard]
    for chunk, loudspeakers in zip(heard, played, strict=True):
        names["callback"](chunk, loudspeakers, len(chunk), None, None)
    assert np.array_equal(np.concatenate(played)[:, 0], far)
    mic, out = mic / 32768, np.concatenate([names["to_send"].get() for _ in heard]) / 32768
    assert loss_db(mic[48000:300000], out[48000:300000]) > 30
    assert abs(loss_db(mic[-96000:], out[-96000:])) < 2


def test_the_voice_agent_is_interrupted_by_the_talker_and_not_by_itself():
    mic, far = (to_int16(soxr.resample(signal, RATE, 24000)) for signal in demo_call())
    agent = live_example("class Agent")["Agent"](loudspeaker := Mock())
    agent.say(far.tobytes())
    stopped = next(
        n for n, chunk in enumerate(mic.reshape(-1, 480)) if agent.hear(chunk.tobytes()) and loudspeaker.abort.called
    )
    assert 7 < stopped / 50 < 7.5  # it waits for 0.1 s of speech
    assert agent.stream.stats()["queued_ms"] == 0


def test_the_training_example_trains(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(*examples("docs/training.md"), names := {})
    assert diffaec.load("runs/mine/model.safetensors").config == names["trained"].config


@pytest.mark.parametrize(("index", "kind"), list(enumerate([diffaec.PaperConfig, diffaec.DeviceConfig, Recipe], 1)))
def test_the_settings_page_lists_every_field_with_its_default(index, kind):
    page, index = ("recipes", 1) if kind is Recipe else ("settings", index)
    section = (ROOT / f"docs/{page}.md").read_text().split("\n## ")[index]
    rows = re.findall(r"^\| `(\w+)` \| `(.*?)` \|", section, re.MULTILINE)
    assert {name: json.loads(default) for name, default in rows} == dataclasses.asdict(kind())


@pytest.mark.slow
def test_the_exported_file_can_be_driven_as_documented(beside_export, default):
    mic, far = (signal[: 100 * 256] for signal in demo_call())
    names = {"mic": mic, "far": far}
    for example in examples("docs/live.md"):
        exec(example, names)
    assert np.allclose(np.concatenate(names["blocks"])[:-255], default.stream().process(mic, far)[255:], atol=1e-4)
    assert np.allclose(np.concatenate(names["blocks"])[256:], names["near"][:-256], atol=1e-4)


def anchor_of(heading):
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL), re.MULTILINE)
    return set(map(anchor_of, headings))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        assert not anchor or anchor in anchors(page.parent / target if target else page), f"{target}#{anchor}"


def linked_section(line):
    page, anchor = re.search(r"\]\(([^)#]*)#([^)]*)\)", line).groups()
    (section,) = (each for each in (ROOT / page).read_text().split("\n## ") if anchor_of(each.split("\n")[0]) == anchor)
    return section


def test_each_figure_of_the_readme_is_a_cell_of_the_section_that_its_line_links():
    results = (ROOT / "README.md").read_text().split("## Results")[1].split("\n## ")[0]
    header, _, *rows = (line.strip("| ").split(" | ") for line in re.findall(r"^\|.*", results, re.MULTILINE))
    assert len(rows) >= 3
    for measure, *figures in rows:
        for system, figure in zip(header, figures, strict=True):
            assert f" {figure} |" in re.search(rf"^\| {system} \|.*", linked_section(measure), re.MULTILINE)[0], measure
    for line in re.findall(r"^- .*", results, re.MULTILINE):
        cells = re.findall(r"\| \+?(\S+)(?= )", linked_section(line))
        figures = {"−" * bool(less) + figure for figure, less in re.findall(r"(\d+\.\d+)( dB less)?", line)}
        assert figures <= set(cells), line


def test_the_reference_is_that_of_the_docstrings():
    """In a process of its own, since the script imports the adapters without their frameworks."""
    code = "import reference; assert reference.page() == reference.PAGE.read_text(), 'run docs/sources/reference.py'"
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": SOURCES}, check=True)


@pytest.mark.slow
def test_the_recipe_for_less_latency_starts_from_a_model_that_works():
    command = re.search(
        r"diffaec train (\S+) [^\n]*runs/16ms.*?```", (ROOT / "docs/training.md").read_text(), re.DOTALL
    )
    aec = first_model(read_recipe(command[1], re.findall(r"--set (\S+)", command[0])), None)
    mic, far = (torch.tensor(signal[: 4 * RATE]) for signal in demo_call())
    with torch.no_grad():
        assert loss_db(mic[-RATE:].numpy(), aec(mic, far).near[-RATE:].numpy()) > 20
    assert aec.stream().latency == 255


def test_the_package_the_c_library_and_the_model_card_have_one_version():
    for name, words in [
        ("pyproject.toml", 'version = "{}"'),
        ("diffaec/live/c/diffaec.h", '#define DIFFAEC_VERSION "{}"'),
        ("docs/models.md", "This is version {}."),
    ]:
        assert words.format(diffaec.__version__) in (ROOT / name).read_text(), name
