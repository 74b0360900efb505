"""Every fast path against the plain loop over `step`: values, states and gradients."""

import functools
import gc

import pytest
import torch

from benchmarks.shared.obvious import obvious_loop
from diffaec import PaperCanceller
from diffaec.dsp import framing, kalman, states
from diffaec.dsp.framing import power, rfft
from diffaec.dsp.kalman import constrain
from diffaec.fast import products
from diffaec.fast.backwards import REPLACEMENTS
from diffaec.fast.for_onnx import onnx_replacements
from diffaec.fast.pairs import Pair
from diffaec.fast.unroll import step_by_step
from diffaec.models.canceller import Output
from diffaec.networks.layers import gru_gates
from diffaec.networks.postfilter import GruPostfilter
from tests.helpers import KINDS, TOKENS, agreement, noisy_call, tiny


def assert_same_as_plain(aec, decibels=180, dtype=torch.float64, oracle=None, warm=False):
    aec.to(dtype)
    first = aec.initial_state((2,))
    if warm:
        first = states.detach(step_by_step(aec, *noisy_call(2, 32 * 27, dtype=dtype), first, None)[1])
    mic, far = (signal.requires_grad_() for signal in noisy_call(2, 32 * 27, dtype=dtype))
    results = []
    for out, state in (step_by_step(aec, mic, far, first, oracle), aec.run(mic, far, first, oracle)):
        out = out[: len(Output._fields)]
        loss = sum(field.square().sum() for field in out)
        gradients = torch.autograd.grad(loss, [mic, far, *aec.parameters()], materialize_grads=True)
        results.append([*out, *states.real_parts(state).values(), *gradients])
    for expected, found in zip(*results, strict=True):
        assert agreement(expected, found) > decibels if expected.any() else not found.any()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("detach", [False, True])
@pytest.mark.parametrize("recompute_blocks", [0, 10])
def test_unrolled_loop_is_the_plain_one(kind, detach, recompute_blocks):
    aec = tiny(kind)
    aec.detach_filter, aec.recompute_blocks = detach, recompute_blocks
    assert_same_as_plain(aec)


def tensors_left_in_cycles(aec):
    """Those that a step leaves to the garbage collector, which does not know that a GPU is full."""
    aec(*noisy_call(2, 32 * 27)).near.sum().backward()  # imports and compiling make garbage of their own
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        aec(*noisy_call(2, 32 * 27)).near.sum().backward()
        gc.collect()
        return sum(torch.is_tensor(lost) for lost in gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("recompute_blocks", [0, 10])
def test_a_step_frees_its_tensors_at_once(kind, recompute_blocks):
    aec = tiny(kind)
    aec.recompute_blocks = recompute_blocks
    assert tensors_left_in_cycles(aec) == 0


@pytest.fixture
def every_product_is_large(monkeypatch):
    monkeypatch.setattr(products, "FEWEST_ROWS", 1)
    monkeypatch.setattr(products, "FEWEST_MULTIPLICATIONS", 1)


@pytest.mark.parametrize(("kind", "changes", "decibels"), [("paper", {}, 70), ("device", TOKENS, 40)])
def test_large_products_are_the_plain_ones(kind, changes, decibels, every_product_is_large):
    assert_same_as_plain(tiny(kind, layers=1, **changes), decibels, torch.float32, warm=True)


def test_recomputation_passes_the_oracle_along():
    aec = tiny("paper")
    aec.recompute_blocks = 10
    assert_same_as_plain(aec, oracle=0.1 * torch.rand(2, 27, 33, dtype=torch.float64))


@pytest.mark.slow
@pytest.mark.filterwarnings("error:diffaec could not compile")
@pytest.mark.parametrize(("kind", "changes", "decibels"), [("paper", {}, 70), ("device", TOKENS, 40)])
def test_compiled_step_is_the_plain_one(kind, changes, decibels, every_product_is_large):
    """From a warm state, since a cold start amplifies the rounding of float32."""
    aec = tiny(kind, layers=1, **changes)
    aec.fuse = True
    assert_same_as_plain(aec, decibels, torch.float32, warm=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:diffaec could not compile")
@pytest.mark.parametrize("detach", [False, True])
def test_graph_on_real_pairs_is_the_plain_one(detach, monkeypatch):
    """Inductor would take minutes over this larger graph, so it is run as traced."""
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    aec = tiny("device")
    aec.fuse, aec.detach_filter = True, detach
    assert_same_as_plain(aec)


@pytest.mark.filterwarnings("error:diffaec could not compile")
def test_a_training_batch_is_compiled_unasked_and_a_single_call_is_not(monkeypatch):
    compiled = []
    monkeypatch.setattr(torch, "compile", lambda function, **_: (compiled.append(function), function)[1])
    aec, (mic, far) = tiny("paper"), noisy_call(16, 3200)
    single = aec(mic[0], far[0]).near
    assert not compiled
    with torch.autocast("cpu", torch.bfloat16):
        batch = aec(mic, far).near
    batch.square().sum().backward()
    aec.to("cpu").float().load_state_dict(aec.state_dict())  # none of these changes a tensor that the graph holds
    with torch.autocast("cpu", torch.bfloat16):
        aec(mic, far)
    assert len(compiled) == 1
    assert agreement(single, batch[0]) > 30
    assert all(parameter.grad.any() for parameter in aec.parameters())


def test_without_a_compiler_the_step_runs_eagerly(monkeypatch):
    def broken(graph, inputs, **_):
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=broken))
    aec = tiny("paper", layers=1)
    aec.fuse = True
    with pytest.warns(UserWarning, match="could not compile"):
        assert_same_as_plain(aec)


@pytest.mark.parametrize(
    ("function", "inputs"),
    [
        (rfft, [((2, 8), torch.float64)]),
        (power, [((2, 5), torch.complex128)]),
        (constrain, [((2, 5), torch.complex128)]),
        (gru_gates, [((2, 9), torch.float64), ((2, 9), torch.float64), ((2, 3), torch.float64)]),
    ],
)
def test_hand_written_backward_passes_gradcheck(function, inputs):
    tensors = [torch.randn(shape, dtype=dtype, requires_grad=True) for shape, dtype in inputs]
    assert torch.allclose(REPLACEMENTS[function](*tensors), function(*tensors))
    assert torch.autograd.gradcheck(REPLACEMENTS[function], tensors)


def test_step_agrees_with_torchs_own_gru():
    aec, (mic, far) = tiny("paper"), noisy_call(2, 640)
    assert agreement(obvious_loop(aec, mic, far).near, aec.run(mic, far, aec.initial_state((2,)))[0].near) > 100


def test_recomputation_keeps_only_states_for_backward():
    def saved_bytes(recompute_blocks):
        aec, sizes = tiny("paper"), []
        aec.recompute_blocks = recompute_blocks
        with torch.autograd.graph.saved_tensors_hooks(lambda t: (sizes.append(t.nbytes), t)[1], lambda t: t):
            aec(*noisy_call(3200))
        return sum(sizes)

    assert saved_bytes(25) < saved_bytes(0) / 10


def test_recomputation_repeats_a_networks_dropout():
    class Dropping(GruPostfilter):
        def forward(self, *inputs):
            mask, state = super().forward(*inputs)
            return torch.dropout(mask, 0.5, True) / 2, state

    config = tiny("paper").config
    aec, call, gradients = PaperCanceller(config, Dropping(config)), noisy_call(640), []
    for aec.recompute_blocks in (0, 8):
        torch.manual_seed(1)
        gradients += torch.autograd.grad(aec(*call).near.square().sum(), aec.postfilter.encode.weight)
    assert agreement(*gradients) > 90


@pytest.mark.parametrize("block", [4, 7, 32, 160, 256])
def test_the_exports_matrix_transforms_are_the_plain_ones(block):
    frame, spectrum = torch.randn(2, 3, 2 * block), torch.randn(2, 3, block + 1, dtype=torch.complex64)
    spectrum.imag[..., ::block] = 0
    pair, fast = Pair(spectrum.real, spectrum.imag), onnx_replacements(block)
    assert agreement(framing.irfft(spectrum), fast[framing.irfft](pair)) > 110
    for plain, given, given_fast in ((framing.rfft, frame, frame), (kalman.constrain, spectrum, pair)):
        found = fast[plain](given_fast)
        assert agreement(torch.view_as_real(plain(given)), torch.stack([found.real, found.imag], -1)) > 110
