"""The torch stream and the exported one."""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import diffaec
from diffaec import FileError, runtime
from diffaec.cli import main
from diffaec.live.stream_state import STATE_FILE
from tests.helpers import KINDS, RATE, agreement, call_with_path_change, demo_call, loss_db, noisy_call, tiny

chunk_sizes = st.lists(st.integers(0, 700), min_size=1, max_size=8).filter(lambda sizes: sum(sizes) > 30)


def feed(stream, mic, far, sizes):
    pieces, done = [], 0
    for size in itertools.cycle(sizes):
        if done >= mic.shape[-1]:
            return np.concatenate([*pieces, stream.flush()], -1)[..., stream.latency :]
        pieces.append(stream.process(mic[..., done : done + size], far[..., done : done + size]))
        assert pieces[-1].shape == mic[..., done : done + size].shape
        done += size


@pytest.fixture(scope="module")
def long_call(default):
    mic, far = call_with_path_change()
    return mic, far, default(torch.tensor(mic), torch.tensor(far)).near


@pytest.fixture(params=["torch", pytest.param("exported", marks=pytest.mark.slow), "native"])
def new_stream(request, default):
    if request.param == "native":
        return lambda: runtime.Stream(engine="native")
    if request.param == "torch":
        return default.stream
    exported = request.getfixturevalue("exported")
    return lambda: runtime.Stream(exported)


@pytest.fixture
def two_calls():
    return tuple(np.stack([signal[RATE:][:6000], signal[8 * RATE :][:6000]]) for signal in demo_call())


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=10)
@given(sizes=chunk_sizes, batch=st.sampled_from([(), (2,), (2, 1)]))
def test_any_chunking_of_any_batch_agrees_with_forward(kind, sizes, batch):
    aec, (mic, far) = tiny(kind), noisy_call(*batch, 1111)
    assert agreement(aec(mic, far).near, feed(aec.stream(), mic.numpy(), far.numpy(), sizes)) > 80


@pytest.mark.slow
@settings(max_examples=2)
@given(sizes=chunk_sizes)
def test_torch_stream_agrees_with_forward_over_a_path_change(default, long_call, sizes):
    assert agreement(long_call[2], feed(default.stream(), *long_call[:2], sizes)) > 60


@pytest.mark.slow
@settings(max_examples=3)
@given(sizes=chunk_sizes)
def test_exported_stream_agrees_with_forward_over_a_path_change(exported, long_call, sizes):
    assert agreement(long_call[2], feed(runtime.Stream(exported), *long_call[:2], sizes)) > 50


@pytest.mark.slow
def test_the_paper_model_exports_too(tmp_path):
    assert main(["export", "--model", "paper", "-o", str(tmp_path / "paper.onnx")]) == 0
    mic, far = (signal[5 * RATE : 9 * RATE] for signal in demo_call())
    with torch.no_grad():
        expected = diffaec.load("paper")(torch.tensor(mic), torch.tensor(far)).near
    assert agreement(expected, feed(runtime.Stream(tmp_path / "paper.onnx"), mic, far, [256])) > 50


def test_later_input_never_changes_output_more_than_the_latency_earlier(default):
    latency = default.stream().latency
    assert latency <= 0.032 * RATE
    starts = torch.tensor([[4096], [4097], [4200], [4351]])
    mic, far = (torch.tensor(signal[8 * RATE :][:6000]).expand(4, -1) for signal in demo_call())
    noise = torch.randn(4, 6000) * (torch.arange(6000) >= starts)
    changed = default(mic, far).near != default(mic + noise, far + noise).near
    first_changed = changed.int().argmax(-1, keepdim=True)
    assert 256 < (starts - first_changed).max() <= latency


def test_tensors_in_give_tensors_out(default):
    stream = default.stream()
    assert torch.is_tensor(stream.process(*(signal.requires_grad_() for signal in noisy_call(300))))
    assert stream.flush().shape == (stream.latency,)


def test_reset_makes_one_call_new_and_leaves_the_other(new_stream, two_calls):
    mic, far = two_calls
    stream = new_stream()
    head = stream.process(mic[:, :1100], far[:, :1100])
    stream.reset(1)
    tail = np.concatenate(
        [stream.process(mic[:, at : at + 700], far[:, at : at + 700]) for at in range(1100, 6000, 700)], -1
    )
    assert agreement(new_stream().process(mic[0], far[0]), np.concatenate([head[0], tail[0]])) > 60
    assert agreement(new_stream().process(mic[1, 1100:], far[1, 1100:]), tail[1]) > 60
    with pytest.raises(IndexError, match="no call 2"):
        stream.reset(2)


def test_a_bad_chunk_raises_and_changes_nothing(new_stream, two_calls):
    mic, far = two_calls
    stream = new_stream()
    stream.process(mic[:, :1000], far[:, :1000])
    before = stream.state_dict()
    for chunks, error in (
        ((mic, far[:, 1:]), "same shape"),
        ((mic[0], far[0]), "batch shape"),
        ((mic, np.where(np.arange(6000) == 5999, np.nan, far)), "far holds NaN"),
        ((mic * 1e30, far), "mic holds NaN or infinite"),
        ((mic.astype(np.int16), far), "floating point"),
    ):
        with pytest.raises((ValueError, TypeError), match=error):
            stream.process(*chunks)
    np.testing.assert_equal(stream.state_dict(), before)


def test_a_saved_state_goes_on_in_either_kind_of_stream(new_stream, default, two_calls, tmp_path):
    mic, far = two_calls
    first, second = default.stream(), new_stream()
    first.process(mic[:, :3000], far[:, :3000])
    first.save(tmp_path / "state")
    size = sum(array.size for array in first.state_dict().values())
    second.restore(tmp_path / "state")
    expected, found = (stream.process(mic[:, 3000:], far[:, 3000:]) for stream in (first, second))
    assert loss_db(mic[:, 3000:], expected - found) > 85  # the result is mostly removed, so rounding is large beside it
    assert sum(array.size for array in second.state_dict().values()) == size


def test_a_state_that_does_not_fit_is_refused(default, tmp_path):
    other, stream = tiny("paper").stream(), default.stream()
    other.process(*noisy_call(100))
    other.save(tmp_path / "state")
    with pytest.raises(FileError, match="state: the state is of another model"):
        stream.restore(tmp_path / "state")
    with pytest.raises(ValueError, match="version 4, newer"):
        stream.load_state_dict({"format_version": 4})


@pytest.mark.parametrize("version", [1, 2, 3])
def test_any_damage_to_a_state_is_refused_or_harmless(version):
    stored = Path(__file__).parents[1] / "stored"
    saved, _ = STATE_FILE.read(stored / ("second-release", "2", "3")[version - 1] / "device-at-44100.safetensors")
    stream, rng = (
        runtime.Stream(stored / "1" / "device.safetensors", sample_rate=44100, hold_ms=5),
        np.random.default_rng(0),
    )
    refused = 0
    for name in sorted(saved):
        for damaged in (
            None,
            saved[name].ravel()[:-1],
            saved[name][None],
            saved[name] + 1e9,
            -1 - saved[name],
            saved[name] * np.nan,
        ):
            try:
                stream.load_state_dict({key: x for key, x in (saved | {name: damaged}).items() if x is not None})
            except ValueError:
                refused += 1
            assert np.isfinite(stream.process(*rng.standard_normal((2, 400)))).all()
    assert refused > 2 * len(saved)


@pytest.mark.slow
def test_the_runtime_refuses_a_damaged_foreign_or_newer_file(exported, tmp_path):
    path, model = tmp_path / "bad.onnx", onnx.load(exported)
    path.write_bytes(exported.read_bytes()[:5000])
    with pytest.raises(FileError, match=r"bad.onnx: is damaged"):
        runtime.Stream(path)
    for metadata, words in (
        ({}, "is not a diffaec export"),
        ({"kind": "diffaec export", "format_version": "2"}, "newer"),
    ):
        onnx.helper.set_model_props(model, metadata)
        onnx.save(model, path)
        with pytest.raises(FileError, match=words):
            runtime.Stream(path)


@pytest.mark.slow
def test_the_runtime_does_not_import_torch(exported):
    code = f"import sys, diffaec; stream = diffaec.runtime.Stream({str(exported)!r}); "
    code += "stream.process([0.1] * 600, [0.1] * 600); print('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize("shape", [(-1,), (-1, 1), (1, -1)])
def test_several_microphones_share_one_far_end(shape, two_calls):
    mics, far = two_calls[0], two_calls[1][0]
    expected = runtime.Stream().process(mics, np.stack([far, far]))
    np.testing.assert_array_equal(runtime.Stream().process(mics, far.reshape(shape)), expected)
    with pytest.raises(ValueError, match="one far end for all"):
        runtime.Stream().process(np.stack([mics, mics]), two_calls[1])
