"""What people do to torch modules gives the right result, or an error that says why not."""

import copy

import numpy as np
import pytest
import soxr
import torch
from torch import nn
from torch.nn.utils import parametrize, prune

import diffaec
from diffaec import FileError, NlmsFilter, PaperCanceller, metrics, runtime
from diffaec.dsp import kalman, states
from diffaec.dsp.framing import power
from diffaec.export import export
from diffaec.storage.shipped import MODEL_FILE
from tests.helpers import KINDS, RATE, agreement, demo_call, loss_db, noisy_call, plain_loop, tiny

every_kind = pytest.mark.parametrize("kind", KINDS)


class Recurrent(nn.Module):
    """As a user would write it: no first state, and the magnitudes of spectra."""

    def __init__(self):
        super().__init__()
        self.cell = nn.GRUCell(66, 33)

    def initial_state(self, zero):
        return None

    def forward(self, error, far, state):
        hidden = self.cell(torch.cat([error.abs(), torch.abs(far)], -1), state and state["hidden"])
        return hidden.sigmoid(), {"hidden": hidden}


def gradients(aec, near):
    return torch.cat([each.flatten() for each in torch.autograd.grad(near.square().sum(), list(aec.parameters()))])


@pytest.fixture
def traced_only(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)


@pytest.mark.filterwarnings("error:diffaec could not compile")
@pytest.mark.parametrize("switches", [{}, {"recompute_blocks": 9}, {"fuse": True}])
def test_a_network_whose_first_state_is_none_keeps_its_memory(switches, traced_only):
    aec, (mic, far) = PaperCanceller(tiny("paper").config, Recurrent()), noisy_call(2, 640)
    vars(aec).update(switches)
    expected, found = plain_loop(aec, mic, far)[0][0], aec.run(mic, far, aec.initial_state((2,)))[0].near
    assert agreement(expected, found) > 90
    assert agreement(gradients(aec, expected), gradients(aec, found)) > 70


@pytest.mark.slow
def test_such_a_network_streams_and_exports(tmp_path):
    aec, (mic, far) = PaperCanceller(tiny("paper").config, Recurrent()), noisy_call(1, 640)
    export(aec, tmp_path / "mine.onnx")
    for stream in (aec.stream(), runtime.Stream(tmp_path / "mine.onnx")):
        out = stream.process(mic.numpy(), far.numpy())[:, stream.latency :]
        assert agreement(aec(mic, far).near[:, : -stream.latency], out) > 60


class LowRank(nn.Module):
    def __init__(self, rows, columns):
        super().__init__()
        self.left, self.right = nn.Parameter(0.1 * torch.randn(rows, 1)), nn.Parameter(0.1 * torch.randn(1, columns))

    def forward(self, weight):
        return weight + self.left @ self.right


@every_kind
@pytest.mark.parametrize("fuse", [False, True])
def test_hooks_fire_and_pruned_or_adapted_layers_train(kind, fuse, traced_only, tmp_path):
    aec, calls = tiny(kind), []
    network, aec.fuse = aec.postfilter, fuse
    prune.l1_unstructured(network.gru, "weight_hh_l0", 0.5)
    parametrize.register_parametrization(network.decode, "weight", LowRank(*network.decode.weight.shape))
    network.encode.register_forward_hook(lambda *_: calls.append(1))
    for _ in range(2):
        aec(*noisy_call(2, 19 * 32)).near.square().sum().backward()
    assert len(calls) == 40
    assert all(parameter.grad.any() for parameter in aec.parameters())
    assert not network.gru.weight_hh_l0_orig.grad[network.gru.weight_hh_l0_mask == 0].any()
    with pytest.raises(ValueError, match="state_dict"):
        aec.save(tmp_path / "model")


@every_kind
def test_a_hook_that_does_nothing_changes_nothing(kind):
    aec, call = tiny(kind), noisy_call(2, 3, 640)
    expected = aec(*call).near
    for module in aec.postfilter.modules():
        module.register_forward_hook(lambda *_: None)
    assert agreement(expected, aec(*call).near) > 90


def test_a_subclass_is_not_saved_as_its_base(tmp_path):
    with pytest.raises(ValueError, match="subclass"):
        type("Mine", (PaperCanceller,), {})(tiny("paper").config).save(tmp_path / "model")


@every_kind
@pytest.mark.parametrize("assign", [False, True])
def test_a_model_built_on_the_meta_device_loads(kind, assign):
    aec, call = tiny(kind), noisy_call(640)
    with torch.device("meta"):
        empty = tiny(kind)
    (empty if assign else empty.to_empty(device="cpu")).load_state_dict(aec.state_dict(), assign=assign)
    assert torch.equal(aec(*call).near, empty(*call).near)


def test_half_and_back_leaves_a_shipped_model_as_it_was(default):
    call = noisy_call(2000)
    assert torch.equal(default(*call).near, copy.deepcopy(default).half().float()(*call).near)


@every_kind
def test_function_transforms_give_what_autograd_does(kind):
    aec, (mic, far) = tiny(kind).double(), noisy_call(3, 400, dtype=torch.float64)

    def loss(mic, far):
        return aec(mic, far).near.square().sum()

    (expected,) = torch.autograd.grad(loss(mic.requires_grad_(), far), mic)
    assert agreement(expected, torch.func.vmap(torch.func.grad(loss))(mic.detach(), far)) > 150


@every_kind
def test_second_derivatives_need_the_plain_loop_and_are_right_there(kind):
    aec, (mic, far) = tiny(kind).double(), noisy_call(400, dtype=torch.float64)
    direction = torch.randn_like(mic)

    def slope(mic):
        return torch.autograd.grad(aec(mic, far).near.square().sum(), mic, create_graph=True)[0]

    with pytest.raises(RuntimeError, match="aec.fast = False"):
        slope(mic.requires_grad_())
    aec.fast = False
    (curvature,) = torch.autograd.grad(slope(mic) @ direction, mic)
    assert agreement((slope(mic + 1e-9 * direction) - slope(mic - 1e-9 * direction)) / 2e-9, curvature) > 60


@pytest.mark.parametrize("channels", [1, 2])
def test_signals_with_time_first_are_refused(channels):
    signal = torch.zeros(16000, channels)
    for function in (tiny("paper"), diffaec.KalmanFilter(), metrics.erle):
        with pytest.raises(ValueError, match="time, channels"):
            function(signal, signal)


@every_kind
def test_a_huge_width_in_a_header_is_refused_before_anything_is_built(kind, tmp_path, monkeypatch):
    tiny(kind).save(path := tmp_path / "model")
    arrays, header = MODEL_FILE.read(path)
    MODEL_FILE.write(path, arrays, {"model": header["model"] | {"width": 8192, "layers": 16}})
    monkeypatch.setattr(nn, "GRU", None)
    with pytest.raises(FileError, match="too few weights"):
        diffaec.load(path)


@pytest.mark.slow
def test_48_khz_is_differentiable_and_one_far_end_serves_many_microphones(default):
    mic, far = (torch.tensor(soxr.resample(signal[: 3 * RATE], RATE, 48000)[:-1]) for signal in demo_call())
    talker = torch.tensor(soxr.resample(demo_call()[0][-3 * RATE :], RATE, 48000)[:-1])
    talker[:24000] = 0  # ends that start at once have tests of their own
    mics = torch.stack([mic, talker]).requires_grad_()
    out = default(mics, far, sample_rate=48000)
    assert out.near.shape == out.echo.shape == mics.shape
    assert metrics.erle(mic[48000:], out.near[0, 48000:]) > 30
    assert agreement(talker[48000:], out.near[1, 48000:]) > 12
    (gradient,) = torch.autograd.grad(out.near.square().sum(), mics)
    assert gradient.isfinite().all() and gradient.any()


@every_kind
def test_the_impulse_response_and_step_size_can_be_read_from_a_state(kind, monkeypatch):
    aec, far, response = tiny(kind), 0.1 * torch.randn(6400), torch.zeros(150)
    response[70 if kind == "paper" else 140] = 0.5
    mic, steps, honest = torch.tensor(np.convolve(far, response)[:6400]), [], kalman.update_weights
    monkeypatch.setattr(kalman, "update_weights", lambda *given: steps.append(given[1]) or honest(*given))
    state = diffaec.detach(aec.run(mic + 1e-3 * torch.randn(6400), far, aec.initial_state())[1])
    assert not any(leaf.requires_grad for leaf in states.leaves(state))
    assert metrics.misalignment(response, aec.impulse_response(state)) < -15
    assert agreement(steps[-1], aec.step_size(state)) > 80


def test_misalignment_counts_a_tail_that_the_estimate_lacks():
    assert metrics.misalignment(torch.tensor([3.0, 0, 1]), torch.tensor([3.0])) == pytest.approx(-10)


def test_nlms_converges_and_a_larger_step_sooner():
    far = 0.1 * torch.randn(3 * RATE)
    mic = 0.5 * far.roll(300)
    small, large = (loss_db(mic[-RATE:].numpy(), NlmsFilter(step)(mic, far)[0][-RATE:].numpy()) for step in (0.2, 1))
    assert 8 < small < large - 10


@pytest.mark.filterwarnings("error:diffaec could not compile")
@pytest.mark.parametrize("fuse", [False, True])
def test_no_inverse_transform_is_given_an_imaginary_first_or_last_bin(fuse, traced_only, monkeypatch):
    worst, honest = [], torch.fft.irfft

    def irfft(spectrum, *sizes, **options):
        worst.append(spectrum.imag[..., [0, -1]].abs().max() / (power(spectrum).max().sqrt() + 1e-20))
        return honest(spectrum, *sizes, **options)

    monkeypatch.setattr(torch.fft, "irfft", irfft)
    aec, (mic, far) = tiny("device"), noisy_call(2, 640)
    state, aec.fuse = aec.initial_state((2,)), fuse
    drifting = state._replace(adaptive=state.adaptive._replace(drift=torch.full((2, 1), 0.009)))
    aec.run(mic, far, drifting)[0].near.square().sum().backward()
    assert max(worst) < 1e-6


def test_running_out_of_memory_is_not_taken_for_a_failed_compile(monkeypatch):
    def compile_(*_, **__):
        raise RuntimeError("backend failed") from torch.OutOfMemoryError("CUDA")

    monkeypatch.setattr(torch, "compile", compile_)
    aec = tiny("paper")
    aec.fuse = True
    with pytest.raises(RuntimeError, match="backend failed"):
        aec(*noisy_call(640))
