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
from diffaec import DeviceCanceller, DeviceConfig, FileError, layout
from diffaec.config import NATIVE_FIELDS
from diffaec.dsp import states
from diffaec.earlier.configs import FIRST_DEFAULTS
from diffaec.live import generate, native_engine
from diffaec.live.formats import to_int16
from diffaec.live.native_engine import NativeEngine
from diffaec.runtime import Stream
from diffaec.storage.shipped import MODEL_FILE, SHIPPED
from tests.helpers import LATER_PARTS, RATE, TOKENS, agreement, call_with_path_change, demo_call, echo_of, loss_db, tiny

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
    """A change of delay, a clipping microphone with holes in the reference, a new delay each reply, sidetone,
    and a second loudspeaker with a mute and an overloud chunk."""
    mic, far = (signal[: 600 * 256] for signal in call_with_path_change(10))
    # With some seeds a decision is so close that rounding flips it, also between torch's float32 and float64.
    arrived = np.random.default_rng(2).random(480).repeat(320) > 0.1
    replies = np.tile(np.pad(far[RATE : RATE + 90 * 256], (0, 60 * 256)), 4)
    echo = np.concatenate(
        [echo_of(reply, delay=n) for reply, n in zip(np.split(replies, 4), (600, 4000, 1800, 5000), strict=True)]
    )
    twice = echo_of(far, delay=600) + echo_of(far, 1, 7000)
    twice[5 * RATE : 6 * RATE], twice[2 * RATE : 2 * RATE + 99] = 0, 999
    mics = mic, mic.clip(-0.1, 0.1), echo, mic, twice
    return np.stack(mics), np.stack([far, far * arrived, replies, np.roll(mic, 100), far])


WHOLE = [pytest.param(f"default{end}", 600, marks=pytest.mark.slow) for end in ("", "-3", "-2", "-1")]


@pytest.mark.parametrize(("model", "blocks"), [("default", 100), *WHOLE])
def test_calls_and_their_states_agree_with_torch(model, blocks, hard_calls):
    """Both go on from one state, since the filter's first blocks amplify rounding; see docs/default.md."""
    aec, first = diffaec.load(model).requires_grad_(False), NativeEngine(SHIPPED[model])
    calls = 4 + aec.config.overload
    first.set(first.cold(calls))
    first.run(*(signals[:calls, : 40 * 256] for signals in hard_calls))
    hard_calls, warm = [signals[:calls, 40 * 256 : blocks * 256] for signals in hard_calls], first.get()
    out, state = aec.run(*map(torch.tensor, hard_calls), states.from_arrays(aec.initial_state((calls,)), warm))
    for most in ("", "avx2", "plain"):
        engine = NativeEngine(SHIPPED[model], most=most)
        engine.set(warm)
        near, error = engine.run(*hard_calls)
        assert min(map(agreement, [*out.near[:2], *out.error], [*near[:2], *error])) > 40
        assert agreement(out.near, near) > 40
        assert blocks < 600 or not aec.config.second_partitions or engine.peek("adaptive.second_echo.place")[-1] > 0
        found = engine.get()
        assert found.keys() == states.real_parts(state).keys()
        for name, expected in states.real_parts(state).items():
            if name == "adaptive.loudspeaker.unsolved":  # the line search's remainder is chaotic; its weights are not
                continue
            # This model's longest memory keeps the rounding from where the second echo's partitions start.
            least = 20 if (model, name) == ("default-3", "network.summary") else 30
            assert agreement(expected, found[name]) > least if expected.any() else not found[name].any(), name


@pytest.mark.parametrize("changes", [LATER_PARTS, TOKENS | {"two_results": True, "noisy_mute": True}])
def test_the_model_with_the_most_parts_has_room_for_its_whole_state(changes, tmp_path):
    aec = tiny("device", **changes, layers=16, far_channels=2)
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
    | dict.fromkeys(["dc_blocker", "overload", "mute", "noisy_mute", "restart"], st.booleans())
    | {"far_channels": st.integers(1, 2), "second_partitions": st.integers(0, 4), "sidetone_blocks": st.integers(0, 6)}
    | {"lead": st.integers(1, 4)}
)
token_fields = st.fixed_dictionaries(
    {
        "block": st.sampled_from([32, 96, 160]),
        "width": st.sampled_from([8, 24, 72]),
        "summary_width": st.integers(1, 70),
        "two_results": st.booleans(),
    }
).map(lambda fields: fields | {"network": "tokens", "envelopes": True, "leakage": True})


@pytest.mark.slow
@settings(max_examples=25)
@given(fields=configs, tokens=token_fields, dtype=st.sampled_from([torch.float16, torch.float32, torch.float64]))
@pytest.mark.parametrize("network", ["bands", "tokens"])
def test_any_config_agrees_with_torch(network, fields, tokens, dtype, tmp_path_factory):
    torch.manual_seed(0)
    second = min(fields["second_partitions"], fields["partitions"] // 2)
    fields = fields | {"second_partitions": second * (second > 1)} | (tokens if network == "tokens" else {})
    fields["lead"] = min(fields["lead"], (fields["second_partitions"] or fields["partitions"]) - 1)
    aec = DeviceCanceller(
        DeviceConfig(**FIRST_DEFAULTS | fields | {"bands": min(fields["bands"], fields["block"] + 1)})
    )
    path, block = tmp_path_factory.mktemp("native") / "model.safetensors", aec.config.block
    aec.to(dtype).save(path)
    far = 0.1 * torch.randn(1, 60 * block)
    late = torch.cat([far.roll(3, -1)[:, : 25 * block], far.roll(3 * block + 1, -1)[:, 25 * block :]], -1)
    mic = 0.5 * late + 0.01 * torch.randn_like(far) + 0.02
    mic[:, 40 * block : 43 * block] = 0
    mic[:, 18 * block : 21 * block] *= 0.01
    far = torch.stack([far, far + 0.05 * torch.randn_like(far)], 1) if aec.config.stereo else far
    with torch.no_grad():
        expected = aec.float().run(mic, far, aec.initial_state((1,)))[0].near
    for most in ("", "avx2", "plain"):
        assert agreement(expected, NativeEngine(path, most=most).advance(mic.numpy(), far.numpy())) > 40


@pytest.mark.slow
def test_it_works_after_bad_samples_full_scale_and_an_hour_of_silence():
    engine, (mic, far) = NativeEngine(SHIPPED["default-3"]), (signal[None, : 400 * 256] for signal in demo_call())
    control = NativeEngine(SHIPPED["default-3"])  # which has comfort noise
    square = np.sign(np.random.default_rng(0).standard_normal((1, 25600), np.float32))
    for signal in (square * np.nan, square * np.inf, square, *[np.zeros((1, 60 * RATE), np.float32)] * 60):
        before = engine.peek(layout.SEEDS.name)
        engine.advance(signal, signal)
        # A result that is not finite would be zeroed, and the call begun anew: the noise would then be out of step.
        control.set(control.cold(1) | {layout.SEEDS.name: before})
        control.advance(0 * square[:, :1].repeat(signal.size, 1), 0 * square[:, :1].repeat(signal.size, 1))
        assert all(np.isfinite(array).all() for array in engine.get().values())
        assert np.array_equal(engine.peek(layout.SEEDS.name), control.peek(layout.SEEDS.name))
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


@pytest.mark.parametrize("changes", [{"wings": 2}, {"network": "birds"}, {"revision": 2}])
def test_what_the_c_code_does_not_know_runs_on_torch_with_a_warning(changes, tmp_path, monkeypatch):
    (aec := tiny("device")).save(path := tmp_path / "model.safetensors")
    arrays, header = MODEL_FILE.read(path)
    MODEL_FILE.write(path, arrays, {"model": header["model"] | changes})
    monkeypatch.setattr("diffaec.live.torch_engine.load", lambda _: aec)  # as if Python had learnt it since
    with pytest.warns(UserWarning, match="not for this native engine.*runs on torch"):
        assert Stream(path).engine == "torch"
    with pytest.raises(FileError, match="not for this native engine"):
        Stream(path, engine="native")


def test_a_newer_revision_than_pythons_asks_for_an_upgrade(tmp_path):
    arrays, header = MODEL_FILE.read(SHIPPED["default"])
    MODEL_FILE.write(tmp_path / "model", arrays, {"model": header["model"] | {"revision": 2}})
    with pytest.raises(FileError, match="upgrade diffaec"):
        Stream(tmp_path / "model")


def test_a_field_that_is_not_ported_is_stored_only_where_it_is_used(tmp_path, monkeypatch):
    monkeypatch.setattr("diffaec.models.model_file.NATIVE_FIELDS", set(NATIVE_FIELDS) - {"mute"})
    for is_on in (False, True):
        tiny("device", mute=is_on).save(tmp_path / "model")
        assert ("mute" in MODEL_FILE.read(tmp_path / "model")[1]["model"]) == is_on


def test_the_generated_headers_follow_a_constant_in_python(monkeypatch, capsys):
    assert generate.main(["--check"]) == 0
    monkeypatch.setattr("diffaec.dsp.delay.MARGIN", 1.5)
    assert generate.main(["--check"]) == 1
    assert "constants.h is out of date" in capsys.readouterr().out


def test_the_c_reader_checks_the_checksum_itself(tmp_path):
    (tmp_path / "model").write_bytes(SHIPPED["default"].read_bytes()[:-2] + b"\1\2")
    with pytest.raises(FileError, match="checksum"):
        NativeEngine(tmp_path / "model")


@pytest.mark.slow
def test_hostile_samples_states_and_files_under_the_sanitisers(tmp_path):
    flags = ["-O0", "-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
    program = compiled("gcc", Path(__file__).with_name("exercise.c"), tmp_path / "exercise", *flags)
    tiny("device", block=14, width=9, channels=5).half().save(tmp_path / "odd")
    refused = subprocess.run([program, tmp_path / "odd", "10000"], check=True, stdout=subprocess.PIPE).stdout
    assert 8000 < int(refused) < 10000
    tiny("device", **TOKENS, far_channels=2).save(tmp_path / "tokens")
    for model, rounds in ((tmp_path / "tokens", "2000"), (SHIPPED["default"], "0"), (SHIPPED["default-2"], "0")):
        subprocess.run([program, model, rounds], check=True)


@pytest.mark.slow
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
