"""The compiled step with a user's code in it: it gives what that code gives now, or it is not used."""

import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from diffaec import Decision, DeviceCanceller, PaperCanceller, runtime
from diffaec.dsp.framing import power
from diffaec.export import export
from diffaec.fast.fused import MOST_GRAPHS
from diffaec.fast.pairs import AsPairs, Pair
from tests.helpers import agreement, noisy_call, tiny

pytestmark = pytest.mark.filterwarnings("error:diffaec could not compile")
SETTINGS = {"scale": 1.0}


@pytest.fixture
def traces(monkeypatch):
    """The graphs so far. They run as they were traced, without Inductor."""
    found = []
    monkeypatch.setattr(torch, "compile", lambda function, **_: found.append(function) or function)
    return found


class Net(nn.Module):
    temperature = 1.0

    def __init__(self, last=lambda net, logits: logits):
        super().__init__()
        self.layer, self.norm, self.last, self.calls = nn.Linear(33, 33), nn.BatchNorm1d(33), last, []
        self.register_buffer("gain", torch.ones(()))

    def initial_state(self, zero):
        return zero

    def forward(self, error, far, state):
        logits = self.norm(self.layer((power(error) + 1e-8).log() / 10))
        return self.last(self, logits * self.gain * SETTINGS["scale"] / self.temperature).sigmoid(), state


def with_net(*arguments):
    torch.manual_seed(0)
    aec = PaperCanceller(tiny("paper", partitions=0).config, Net(*arguments)).double()
    aec.fuse = True
    return aec


def results(aec):
    torch.manual_seed(0)
    mask = aec(*noisy_call(3, 320)).mask
    return mask, *torch.autograd.grad(mask.square().sum(), aec.postfilter.layer.weight), aec.postfilter.norm.running_var


def assert_same(aec, plain):
    plain.fast = False
    assert all(agreement(*pair) > 180 for pair in zip(results(plain), results(aec), strict=True))


@pytest.mark.parametrize(
    ("change", "graphs"),
    [
        (lambda net, patch: setattr(net, "temperature", 0.1), 2),
        (lambda net, patch: patch.setitem(SETTINGS, "scale", 3.0), 2),
        (lambda net, patch: setattr(net, "last", lambda _, logits: logits.relu()), 2),
        (lambda net, patch: setattr(net, "last", lambda _, logits: logits.data + logits), 2),
        (lambda net, patch: setattr(net.norm, "eps", 0.5), 2),
        (lambda net, patch: net.norm.eval(), 2),
        (lambda net, patch: setattr(net, "gain", net.gain * 3), 2),
        (lambda net, patch: net.gain.fill_(3), 1),
    ],
    ids=["attribute", "global", "function", "gradient", "torch's layer", "mode", "new buffer", "buffer in place"],
)
def test_whatever_is_changed_reaches_the_compiled_step(change, graphs, traces, monkeypatch):
    both = with_net(), with_net()
    assert_same(*both)
    for aec in both:
        change(aec.postfilter, monkeypatch)
    assert_same(*both)
    assert len(traces) == graphs


def test_a_step_that_keeps_changing_is_compiled_only_a_few_times(traces):
    both = with_net(), with_net()
    with pytest.warns(UserWarning, match="keeps changing"):
        for number in range(MOST_GRAPHS + 1):
            both[0].postfilter.temperature = both[1].postfilter.temperature = 0.9**number
            assert_same(*both)
    assert len(traces) == MOST_GRAPHS


class StraightThrough(torch.autograd.Function):
    forward = staticmethod(lambda _, value: value.round())
    backward = staticmethod(lambda _, gradient: gradient)


@pytest.mark.parametrize(
    ("last", "words"),
    [
        (lambda net, logits: net.calls.append(1) or logits / len(net.calls), "attribute calls"),
        (lambda net, logits: logits / max(logits.flatten().tolist()), "tolist"),
        (lambda net, logits: logits * torch.no_grad()(torch.sigmoid)(logits), "no_grad"),
        (lambda net, logits: StraightThrough.apply(logits), "autograd.Function"),
    ],
)
def test_what_a_trace_would_lose_runs_eagerly(last, words, traces):
    with pytest.warns(UserWarning, match=words):
        assert_same(with_net(last), with_net(last))
    assert not traces


def test_pythons_random_numbers_are_not_frozen(traces):
    with pytest.warns(UserWarning, match="the same twice"):
        results(with_net(lambda _, logits: logits * random.random()))
    assert not traces


COMPLEX_MASKS = {
    "complex": lambda z, a, b: z * torch.complex(a, b),
    "mask first": lambda z, a, b: torch.complex(a, b).conj() * z,
    "view": lambda z, a, b: torch.view_as_complex(torch.stack([a, b], -1)) * z,
    "polar": lambda z, a, b: torch.polar(a.abs() * z.abs(), z.angle() + b),
    "1j": lambda z, a, b: z * (a + 1j * b) + torch.exp(b * 1j) * z / 2j,
    "real terms": lambda z, a, b: (1 - z) / (z + 9) + a / (z - 9) + (b - z) * 0.1,
    "deep filter": lambda z, a, b: torch.einsum(
        "...fk,...fk->...f", F.pad(z, (1, 0)).unfold(-1, 2, 1), torch.stack([torch.complex(a, b), z], -1)
    ),
    "pieces": lambda z, a, b: torch.cat(z.split([3, 30], -1)[::-1], -1).flip(-1),
}


@pytest.mark.parametrize("name", COMPLEX_MASKS)
def test_pairs_compute_what_complex_tensors_do(name):
    real, imag, a, b = values = torch.randn(4, 2, 33, dtype=torch.float64, requires_grad=True)
    expected = COMPLEX_MASKS[name](torch.complex(real, imag), a, b)
    with AsPairs():
        found = COMPLEX_MASKS[name](torch.complex(real, imag), a, b)
    assert isinstance(found, Pair)
    both = [torch.view_as_real(each) for each in (expected, found)]
    torch.testing.assert_close(*both)
    torch.testing.assert_close(*(torch.autograd.grad(each.square().sum(), values, retain_graph=True) for each in both))


class ComplexMasks(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 2)

    def initial_state(self, zero):
        return zero

    def forward(self, seen, state):
        a, b = self.layer((seen.kept + 1e-8).log()[..., None] / 10).tanh().unbind(-1)
        return Decision(a.abs(), sum(mask(seen.error, a, b) for mask in COMPLEX_MASKS.values()) / 20), state


@pytest.mark.slow
def test_complex_masks_compile_and_export(traces, tmp_path):
    aec, (mic, far) = DeviceCanceller(tiny("device").config, network=ComplexMasks()), noisy_call(1, 640)
    expected, aec.fuse = aec(mic, far).near, True
    assert agreement(expected, aec(mic, far).near) > 60 and len(traces) == 1
    export(aec, tmp_path / "mine.onnx")
    stream = runtime.Stream(tmp_path / "mine.onnx")
    assert agreement(expected[:, : -stream.latency], stream.process(mic.numpy(), far.numpy())[:, stream.latency :]) > 60
