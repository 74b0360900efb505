"""A canceller behaves as torch users expect."""

import copy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import diffaec
from diffaec.dsp import states
from tests.helpers import KINDS, agreement, noisy_call, tiny

every_kind = pytest.mark.parametrize("kind", KINDS)


@every_kind
@settings(max_examples=20)
@given(batch=st.lists(st.integers(0, 3), max_size=3), time=st.integers(1, 400))
def test_any_length_and_batch_shape_works(kind, batch, time):
    out = tiny(kind)(*noisy_call(*batch, time))
    assert out.near.shape == out.error.shape == out.echo.shape == (*batch, time)
    assert out.mask.shape == (*batch, -(-time // 32) + 1, 33)
    assert out.near.isfinite().all()


@every_kind
def test_with_an_open_mask_and_no_echo_the_output_is_the_microphone(kind):
    aec = tiny(kind)
    aec.postfilter.decode.weight.data.zero_()
    aec.postfilter.decode.bias.data.zero_()[: 33 if kind == "paper" else 6] = 30
    mic = torch.randn(333)
    assert agreement(mic, aec(mic, torch.zeros(333)).near) > 100


@pytest.mark.parametrize("name", ["paper", "default"])
def test_silence_at_either_end_gives_finite_output_and_gradients(name):
    aec = diffaec.load(name)
    mic, far = noisy_call(3, 4000)
    mic[[0, 2]], far[[1, 2]] = 0, 0
    out = aec(mic.requires_grad_(), far.requires_grad_())
    (out.near.sum() + out.error.square().sum()).backward()
    assert all(tensor.isfinite().all() for tensor in (*out, mic.grad, far.grad, *(p.grad for p in aec.parameters())))


@pytest.mark.parametrize(
    ("mic", "far", "error", "words"),
    [
        (torch.zeros(10), torch.zeros(11), ValueError, r"same shape.*\(10,\) and \(11,\)"),
        (torch.zeros(()), torch.zeros(()), ValueError, "time"),
        (torch.zeros(10, dtype=torch.int16), torch.zeros(10), TypeError, "mic to be floating point.*int16"),
        (torch.zeros(10), torch.zeros(10).numpy(), TypeError, "far to be a torch.Tensor"),
        (torch.zeros(10, device="meta"), torch.zeros(10, device="meta"), ValueError, "model's device"),
    ],
)
def test_bad_signals_get_an_error_that_says_what_was_expected(mic, far, error, words):
    with pytest.raises(error, match=words):
        tiny("paper")(mic, far)


@every_kind
def test_a_batch_item_does_not_depend_on_its_neighbours(kind):
    aec, (mic, far) = tiny(kind), noisy_call(3, 1000)
    mic[0], far[2] = torch.nan, 1000 * far[2]
    assert agreement(aec(mic[1], far[1]).near, aec(mic, far).near[1]) > 90


@every_kind
def test_step_changes_neither_its_state_nor_the_module(kind):
    aec, (mic, far) = tiny(kind), noisy_call(2, 352)
    with torch.no_grad():
        _, state = aec.run(mic[:, :320], far[:, :320], aec.initial_state((2,)))
        before = copy.deepcopy(state)
        first, second = (aec.step(mic[:, 320:], far[:, 320:], state)[0].near for _ in range(2))
    assert torch.equal(first, second)
    assert all(map(torch.equal, states.leaves(before), states.leaves(state)))


def test_threads_share_one_model():
    aec, calls = tiny("paper"), [noisy_call(2000) for _ in range(4)]
    # A new thread would otherwise split each product over all cores, and round differently.
    with ThreadPoolExecutor(4, initializer=torch.set_num_threads, initargs=(1,)) as pool:
        together = list(pool.map(lambda call: aec(*call).near, calls))
    assert all(torch.equal(near, aec(*call).near) for near, call in zip(together, calls, strict=True))


@every_kind
def test_copies_and_other_precisions_agree(kind):
    aec, (mic, far) = tiny(kind), noisy_call(2, 1000)
    near = aec(mic, far).near
    assert agreement(near, copy.deepcopy(aec).double()(mic, far).near) > 80
    assert agreement(near, aec(mic.double(), far.double()).near) > 120
    assert agreement(near, copy.deepcopy(aec).half()(mic, far).near) > 30


@every_kind
def test_under_autocast_the_filter_stays_in_float32(kind):
    aec, (mic, far) = tiny(kind), noisy_call(2, 640)
    with torch.autocast("cpu", torch.bfloat16):
        out, state = aec.run(mic, far, aec.initial_state((2,)))
    out.near.square().sum().backward()
    assert {leaf.dtype for leaf in states.leaves((out, state))} == {torch.float32, torch.complex64}
    assert 30 < agreement(aec(mic, far).error, out.error) < 140
    assert all(p.grad.dtype == torch.float32 and p.grad.any() for p in aec.parameters())


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("recompute_blocks", [0, 9])
def test_forward_and_backward_run_on_the_meta_device(kind, recompute_blocks):
    aec = tiny(kind).to("meta")
    aec.recompute_blocks = recompute_blocks
    mic, far = (torch.empty(2, 300, device="meta", requires_grad=True) for _ in range(2))
    aec(mic, far).near.sum().backward()
    assert all(tensor.grad.is_meta for tensor in (mic, far, *aec.parameters()))


def test_the_model_needs_neither_audio_nor_plotting_packages():
    code = "import sys, diffaec; diffaec.load(); print({'soundfile', 'soxr', 'matplotlib'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
