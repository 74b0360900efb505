"""Networks, filters and signal-processing parts from outside the package."""

import numpy as np
import pytest
import soundfile
import torch
from torch import nn
from torch.nn.utils import prune

import diffaec
from diffaec import Controls, Decision, DeviceCanceller, NlmsFilter, PaperCanceller
from diffaec.cli.demo import DEMO_CALL
from diffaec.dsp import states
from diffaec.dsp.framing import power
from diffaec.evaluation import score
from diffaec.export import export
from diffaec.networks.interface import run_network
from diffaec.networks.layers import linear
from diffaec.runtime import Stream
from diffaec.training import train
from diffaec.training.checkpoint import save_best
from tests.helpers import RATE, TOKENS, agreement, demo_call, noisy_call, plain_loop, tiny
from tests.models.test_torch_habits import Recurrent


class Steering(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 3)

    def initial_state(self, zero):
        return {"levels": zero.new_zeros(*zero.shape, 33)}  # a name that the canceller's own state has too

    def forward(self, seen, state):
        ratio = ((power(seen.error) + 1e-9) / (seen.residual_power + 1e-9)).log() / 10
        mask, back, pace = self.layer(torch.stack([ratio, state["levels"]], -1)).sigmoid().unbind(-1)
        return Decision(mask, seen.error + 0.1 * back * seen.echo, Controls(pace, pace, 2 * pace, pace)), {
            "levels": mask
        }


MODELS = {
    "mask": lambda: DeviceCanceller(tiny("device").config, postfilter=Recurrent()),
    "network": lambda: DeviceCanceller(tiny("device").config, network=Steering()),
    "filter": lambda: PaperCanceller(tiny("paper").config, filter=NlmsFilter(config=tiny("paper").config)),
}


@pytest.mark.parametrize("mode", ["separate", "detached", "joint"])
@pytest.mark.parametrize("kind", MODELS)
def test_each_trains_in_each_mode(kind, mode, tmp_path):
    aec, (mic, far) = MODELS[kind](), noisy_call(3, 700)
    before = nn.utils.parameters_to_vector(aec.postfilter.parameters()).detach()
    calls = list(zip(mic, far, mic - 0.5 * far.roll(5, -1), strict=True))
    train(aec, calls, tmp_path, steps=2, batch=2, chunk_blocks=9, valid_scenes=1, mode=mode, precision="float32")
    after = nn.utils.parameters_to_vector(aec.postfilter.parameters())
    assert after.isfinite().all() and (after != before).any()


@pytest.mark.parametrize("path", ["stream", pytest.param("export", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", MODELS)
@torch.no_grad()
def test_each_streams_and_exports(kind, path, tmp_path):
    aec, (mic, far) = MODELS[kind](), noisy_call(900)
    if path == "export":
        export(aec, tmp_path / "own.onnx")
    stream = Stream(tmp_path / "own.onnx") if path == "export" else aec.stream()
    out = np.concatenate([stream.process(mic.numpy(), far.numpy()), stream.flush()])[stream.latency :]
    assert agreement(aec(mic, far).near, out) > 50


def test_the_given_filter_is_the_one_that_runs():
    aec, call = MODELS["filter"](), noisy_call(640)
    assert agreement(aec.filter(*call)[0], aec(*call).error) > 100


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: DeviceCanceller(postfilter=Recurrent(), network=Steering()), "either"),
        (lambda: PaperCanceller(tiny("paper").config, filter=NlmsFilter()), "blocks of 256"),
        (lambda: DeviceCanceller(tiny("device").config, network=Forgetful())(*noisy_call(64)), "postfilter="),
    ],
)
def test_a_part_in_the_wrong_place_is_named(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


class Forgetful(Steering):
    def forward(self, seen, state):
        return super().forward(seen, state)[0].mask, state


class Branching(nn.Module):
    """Every other block goes through the other layer."""

    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(33, 33) for _ in range(2))

    def initial_state(self, zero):
        return zero

    def forward(self, error, far, count):
        return linear(self.layers[int(count.flatten()[0]) % 2], power(error)).sigmoid(), count + 1


def test_a_network_with_a_branch_gets_its_own_weights_in_every_block():
    aec, call = PaperCanceller(tiny("paper").config, Branching()), noisy_call(2, 32 * 20)
    results = plain_loop(aec, *call)[0][0], aec.run(*call, aec.initial_state((2,)))[0].near
    assert agreement(*results) > 100
    expected, found = (torch.autograd.grad(near.square().sum(), list(aec.parameters())) for near in results)
    assert min(map(agreement, expected, found)) > 80


class Normalised(Steering):
    """It has batch statistics, dropout, and a count outside its state."""

    def __init__(self, step=0.0):
        super().__init__()
        self.norm, self.drop, self.count, self.step = nn.BatchNorm1d(1), nn.Dropout(), 0, step

    def forward(self, seen, state):
        self.count += 1
        levels = self.drop(self.norm((power(seen.error) + 1e-8).log().reshape(-1, 1, 33) / 10))
        return Decision((levels.reshape(seen.kept.shape) + self.step * self.count).sigmoid()), state


class Subclass(DeviceCanceller):
    def step(self, mic, far, state, oracle=None):
        out, state = super().step(mic, far, state, oracle)
        return out._replace(near=out.near / 2), state


@pytest.mark.parametrize("way", ["stream", "cancel"])
def test_a_pruned_subclass_in_training_mode_runs_as_in_eval_mode_and_is_left_as_it_was(way, tmp_path):
    aec, (mic, far) = Subclass(tiny("device").config, network=Normalised()), noisy_call(900)
    prune.l1_unstructured(aec.postfilter.norm, "bias", 1)
    before = {name: tensor.clone() for name, tensor in aec.state_dict().items()}
    if way == "stream":
        stream = aec.stream()
        out = torch.cat([stream.process(mic, far), stream.flush()])[stream.latency :]
    else:
        paths = [tmp_path / f"{name}.wav" for name in ("mic", "far", "out")]
        for path, signal in zip(paths, (mic, far), strict=False):
            soundfile.write(path, signal, RATE, "FLOAT")
        diffaec.cancel(*paths, model=aec, causal=True)
        out = soundfile.read(paths[2])[0]
    torch.testing.assert_close(aec.state_dict(), before)
    assert all(part.training for part in aec.modules()) and not aec.postfilter.count
    assert agreement(aec.eval()(mic, far).near[:800], out[:800]) > 60


@pytest.mark.slow
def test_an_export_that_differs_from_torch_is_not_written(tmp_path):
    with pytest.raises(ValueError, match="agrees with torch's to only"):
        export(DeviceCanceller(tiny("device").config, network=Normalised(step=0.05)), tmp_path / "own.onnx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("use", "words"),
    [
        (lambda _: Stream(tiny("paper")), r"aec.stream\("),
        (lambda folder: diffaec.load(folder / "state_dict.safetensors"), "load_state_dict"),
        (lambda folder: Stream(folder / "state_dict.safetensors"), "load_state_dict"),
        (lambda folder: export(Steering(), folder / "own.onnx"), "export the one inside"),
        (lambda folder: diffaec.cancel(*[DEMO_CALL / "mic.flac"] * 2, folder / "x.wav", model=Steering()), "Cascade"),
    ],
)
def test_an_error_says_what_to_do_next(use, words, tmp_path):
    save_best(tmp_path, MODELS["network"]())
    with pytest.raises((TypeError, diffaec.FileError), match=words):
        use(tmp_path)


class Wrecking(Steering):
    def forward(self, seen, state):
        return Decision(torch.ones_like(seen.kept), seen.far), state


def test_s_pf_sees_a_talker_destroyed_under_an_open_mask():
    (mic, far), aec = noisy_call(900), diffaec.with_network(tiny("device"), Wrecking())
    echo = 0.5 * far.roll(5)
    (row,) = score([{"mic": mic, "far": far, "near": mic - echo, "echo": echo}], {"wreck": aec}).rows
    assert row["s_pf_db"] < 10


class Wrapper(nn.Module):
    two_results = True

    def __init__(self, inner):
        super().__init__()
        self.inner, self.initial_state = inner, inner.initial_state

    def forward(self, seen, state):
        return self.inner(seen, state)


def test_a_new_network_keeps_all_else_that_was_learnt():
    default = diffaec.load().double()  # a cold start amplifies rounding, in which the two paths differ
    call = [torch.tensor(signal[RATE : RATE + 2560]).double() for signal in demo_call()]
    wrapped = diffaec.with_network(default, Wrapper(default.postfilter))
    assert agreement(default(*call).near, wrapped(*call).near) > 150
    replaced = diffaec.with_network(default, postfilter=Recurrent())
    assert replaced.decay_profile.equal(default.decay_profile) and replaced.noise_reduction_db is None


class Chunked(Steering):
    """Its mask follows a running sum of the error's level."""

    def __init__(self, fault):
        super().__init__()
        self.fault = fault

    def forward(self, seen, state):
        levels = state["levels"] + power(seen.error)
        return Decision(levels / (1 + levels)), {"levels": levels}

    def run(self, seen, state):
        levels = state["levels"] * (self.fault != "forgets") + power(seen.error).cumsum(0)
        whole = 1 + (levels[-1] if self.fault == "looks ahead" else levels)
        return Decision(levels / whole), {"levels": levels[-1]}


@pytest.mark.parametrize(
    ("make", "verdict"),
    [
        (lambda: tiny("paper"), (True, True)),
        (lambda: tiny("device", **TOKENS), (True, True)),
        (MODELS["mask"], (True, True)),
        (lambda: diffaec.with_network(tiny("device"), Chunked(None)), (True, True)),
        (lambda: diffaec.with_network(tiny("device"), Chunked("forgets")), (False, True)),
        (lambda: diffaec.with_network(tiny("device"), Chunked("looks ahead")), (False, False)),
        (lambda: diffaec.with_network(tiny("device"), Normalised(step=0.05)), (False, True)),
    ],
)
def test_the_check_of_a_network_tells_whether_it_agrees_and_is_causal(make, verdict):
    assert diffaec.check_network(make()) == verdict


@pytest.mark.parametrize("make", [lambda: tiny("device", **TOKENS), lambda: tiny("device")], ids=["tokens", "bands"])
def test_a_network_over_a_whole_chunk_decides_as_it_does_block_by_block(make):
    aec, seen = make().double(), []
    aec.postfilter.register_forward_hook(lambda _, given, result: seen.append((given[0], *result)))
    plain_loop(aec, *noisy_call(2, 32 * 12, dtype=torch.float64))
    observations, decisions, last = zip(*seen, strict=True)
    stacked = [states.map_state(lambda *blocks: torch.stack(blocks), *each) for each in (observations, decisions)]
    found = run_network(aec.network, stacked[0], aec.initial_state((2,)).network)
    torch.testing.assert_close(states.leaves(found), states.leaves((stacked[1], last[-1])))
