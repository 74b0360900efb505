"""The C engine, against the torch `step` that defines it."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import diffaec
from diffaec import DeviceCanceller, DeviceConfig, FileError
from diffaec.dsp import states
from diffaec.live import native_engine
from diffaec.live.formats import to_int16
from diffaec.live.native_engine import NativeEngine
from diffaec.runtime import Stream
from diffaec.storage.shipped import MODEL_FILE, SHIPPED
from tests.helpers import RATE, agreement, call_with_path_change, demo_call, echo_of, loss_db, tiny

SOURCES = Path(diffaec.__file__).parent / "live" / "c"
LIBRARY = sorted(str(path) for path in SOURCES.glob("*.c") if path.stem != "example")


def compiled(compiler, main, target, *flags):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    strict = ["-std=gnu11", "-Wall", "-Wextra", "-Werror", f"-I{SOURCES}"]
    subprocess.run([compiler, *strict, *flags, main, *LIBRARY, "-lm", "-o", target], check=True)
    return target


@pytest.fixture(scope="module")
def hard_calls():
    """A change of delay, a clipping microphone with holes in the reference, a new delay each reply, and sidetone."""
    mic, far = (signal[: 600 * 256] for signal in call_with_path_change(10))
    arrived = np.random.default_rng(0).random(480).repeat(320) > 0.1
    replies = np.tile(np.pad(far[RATE : RATE + 90 * 256], (0, 60 * 256)), 4)
    echo = np.concatenate(
        [echo_of(reply, delay=n) for reply, n in zip(np.split(replies, 4), (600, 4000, 1800, 5000), strict=True)]
    )
    return np.stack([mic, mic.clip(-0.1, 0.1), echo, mic]), np.stack([far, far * arrived, replies, np.roll(mic, 100)])


@pytest.mark.parametrize("model", ["default", "default-1"])
def test_whole_calls_and_their_states_agree_with_torch(model, hard_calls):
    aec = diffaec.load(model).requires_grad_(False)
    out, state = aec.run(*map(torch.tensor, hard_calls), aec.initial_state((4,)))
    for plain in (False, True):
        engine = NativeEngine(SHIPPED[model], plain=plain)
        engine.set(engine.cold(4))
        near, error = engine.run(*hard_calls)
        assert min(map(agreement, [*out.near[:2], *out.error], [*near[:2], *error])) > 40
        assert agreement(out.near, near) > 40
        found = engine.get()
        assert found.keys() == states.real_parts(state).keys()
        for name, expected in states.real_parts(state).items():
            assert agreement(expected, found[name]) > 30 if expected.any() else not found[name].any(), name


def test_the_model_with_the_most_parts_has_room_for_its_whole_state(tmp_path):
    aec = tiny("device", layers=16)
    aec.save(tmp_path / "model")
    assert NativeEngine(tmp_path / "model").cold(1).keys() == states.real_parts(aec.initial_state((1,))).keys()


configs = st.fixed_dictionaries(
    {
        "block": st.sampled_from([4, 14, 32, 60, 160]),
        "partitions": st.integers(2, 11),
        "delay_blocks": st.integers(1, 12),
        "bands": st.integers(2, 19),
        "width": st.integers(1, 70),
        "layers": st.integers(1, 3),
        "channels": st.integers(1, 27),
        "transition": st.sampled_from([0.9, 0.9995]),
        "drift_gain": st.sampled_from([0.0, 0.01]),
        "slow_memory": st.sampled_from([0.0, 0.95]),
        "comfort_noise": st.sampled_from([0.0, 0.5]),
        "kept_noise": st.sampled_from([0.0, 0.5]),
    }
    | dict.fromkeys(
        ["learned_control", "guard", "give_back", "loudspeaker", "declip", "envelopes", "leakage", "holes", "replies"],
        st.booleans(),
    )
)


@settings(max_examples=16)
@given(fields=configs, dtype=st.sampled_from([torch.float16, torch.float32, torch.float64]))
def test_any_config_agrees_with_torch(fields, dtype, tmp_path_factory):
    torch.manual_seed(0)
    aec = DeviceCanceller(DeviceConfig(**fields | {"bands": min(fields["bands"], fields["block"] + 1)}))
    path, block = tmp_path_factory.mktemp("native") / "model.safetensors", aec.config.block
    aec.to(dtype).save(path)
    far = 0.1 * torch.randn(1, 60 * block)
    late = torch.cat([far.roll(3, -1)[:, : 25 * block], far.roll(3 * block + 1, -1)[:, 25 * block :]], -1)
    mic = 0.5 * late + 0.01 * torch.randn_like(far)
    with torch.no_grad():
        expected = aec.float().run(mic, far, aec.initial_state((1,)))[0].near
    for plain in (False, True):
        assert agreement(expected, NativeEngine(path, plain=plain).advance(mic.numpy(), far.numpy())) > 40


def test_it_works_after_bad_samples_full_scale_and_an_hour_of_silence():
    engine, (mic, far) = NativeEngine(SHIPPED["default"]), (signal[None, : 400 * 256] for signal in demo_call())
    square = np.sign(np.random.default_rng(0).standard_normal((1, 25600), np.float32))
    for signal in (square * np.nan, square * np.inf, square, *[np.zeros((1, 60 * RATE), np.float32)] * 60):
        assert np.isfinite(engine.advance(signal, signal)).all()
    assert loss_db(mic[0, 2 * RATE :], engine.advance(mic, far)[0, 2 * RATE :]) > 30


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"width": 8192}, "do not make a model"), ({"wings": 2}, "do not make a model"), ({"block": 31}, "do not make")],
)
def test_a_header_that_does_not_fit_its_weights_is_refused(changes, words, tmp_path):
    tiny("device").save(path := tmp_path / "model.safetensors")
    arrays, header = MODEL_FILE.read(path)
    MODEL_FILE.write(path, arrays, {"model": header["model"] | changes})
    with pytest.raises(FileError, match=words):
        Stream(path)


def test_the_c_reader_checks_the_checksum_itself(tmp_path):
    (tmp_path / "model").write_bytes(SHIPPED["default"].read_bytes()[:-2] + b"\1\2")
    with pytest.raises(FileError, match="checksum"):
        NativeEngine(tmp_path / "model")


def test_hostile_samples_states_and_files_under_the_sanitisers(tmp_path):
    flags = ["-O0", "-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    program = compiled("gcc", Path(__file__).with_name("exercise.c"), tmp_path / "exercise", *flags)
    tiny("device", block=14, width=9, channels=5).half().save(tmp_path / "odd")
    refused = subprocess.run([program, tmp_path / "odd", "10000"], check=True, stdout=subprocess.PIPE).stdout
    assert 8000 < int(refused) < 10000
    subprocess.run([program, SHIPPED["default"], "0"], check=True)


@pytest.mark.parametrize(("compiler", "runner"), [("gcc", []), ("aarch64-linux-gnu-gcc", ["qemu-aarch64"])])
def test_the_example_gives_what_torch_does(compiler, runner, default, tmp_path):
    if runner and not shutil.which(runner[0]):
        pytest.skip("qemu is not installed")
    program = compiled(compiler, SOURCES / "example.c", tmp_path / "example", "-O1", *["-static"] * len(runner))
    far = demo_call()[1][: 2 * RATE]
    call = to_int16(echo_of(far, delay=900) + demo_call()[1][8 * RATE : 10 * RATE]), to_int16(far)
    for name, signal in zip(("mic", "far"), call, strict=True):
        signal.tofile(tmp_path / name)
    command = [*runner, program, SHIPPED["default"], "mic", "far", "out"]
    said = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    assert said.strip() == ("neon" if runner else NativeEngine(SHIPPED["default"]).instructions)
    expected = default(*(torch.tensor(signal / 32768) for signal in call)).near
    assert agreement(expected, np.fromfile(tmp_path / "out", np.int16) / 32768) > 40


def test_without_the_library_or_for_the_papers_model_streams_use_torch(monkeypatch):
    assert (Stream().engine, Stream("paper").engine) == ("native", "torch")
    monkeypatch.setattr(native_engine, "library", lambda: None)
    assert Stream().engine == "torch"
    with pytest.raises(ValueError, match="C compiler"):
        Stream(engine="native")


def test_a_stream_and_the_command_import_no_torch(tmp_path):
    call = Path(diffaec.__file__).parent / "demo_call"
    arguments = ["cancel", str(call / "mic.flac"), str(call / "far.flac"), "-o", str(tmp_path / "out.wav")]
    code = "import sys, diffaec.cli; diffaec.runtime.Stream().process(bytes(999 * 2), bytes(999 * 2)); "
    code += f"sys.exit(diffaec.cli.main({arguments}) or 'torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
