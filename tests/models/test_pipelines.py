"""Networks for whole sequences, and any module from (mic, far) to a waveform."""

import re
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import scipy.signal
import soundfile
import soxr
import torch
from torch import nn

import diffaec
from diffaec import Cascade, metrics
from diffaec.evaluation import compare, score
from diffaec.extras import optional
from diffaec.losses import Loss
from diffaec.training import train
from diffaec.training.checkpoint import CHECKPOINT_FILE
from tests.helpers import RATE, agreement, demo_call, echo_of, noisy_call, room, tiny

SMALL = {"steps": 2, "batch": 2, "chunk_blocks": 2, "valid_scenes": 1, "precision": "float32", "warmup_steps": 0}


def flat(module):
    return nn.utils.parameters_to_vector(module.parameters()).detach()


def some_calls(*microphones, time=512):
    mic, far = noisy_call(3, time)
    near = mic - 0.5 * far.roll(5, -1)
    return list(zip(mic[:, None].expand(-1, *microphones, -1) if microphones else mic, far, near, strict=True))


class Mix(nn.Module):
    """Its result is a weighted sum of its inputs."""

    def __init__(self, *weights):
        super().__init__()
        self.weights = nn.Parameter(torch.tensor(weights or (0.5, 0.1, 0.1)))

    def forward(self, *inputs):
        return sum(weight * signal for weight, signal in zip(self.weights, inputs, strict=True))


class Array(nn.Module):
    def __init__(self):
        super().__init__()
        self.aec, self.sum = tiny("device"), Mix(0.3, 0.4)

    def forward(self, mic, far):
        return self.sum(*self.aec(mic, far).error.unbind(1))


@pytest.mark.parametrize("kind", ["paper", "device"])
@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_a_cascades_network_gets_the_aligned_error_echo_and_far_end(kind, shape):
    aec, (mic, far) = tiny(kind), noisy_call(*shape, 333)
    out = aec(mic, far)
    assert agreement(out.error + 2 * out.echo + 3 * far, Cascade(aec, Mix(1.0, 2.0, 3.0))(mic, far).near) > 100


@pytest.mark.parametrize(("channels", "rate"), [(1, RATE), (2, RATE), (1, 48000)])
def test_a_frozen_canceller_runs_natively_with_its_present_weights(channels, rate, monkeypatch):
    cascade, (mic, far) = Cascade(tiny("device", far_channels=channels), Mix()), noisy_call(2, 900)
    far = far[0] if channels == 1 else torch.stack([far[0], far[1]])
    with torch.no_grad():
        before = cascade(mic, far, rate).error
        cascade.aec.decay_profile *= 3
    expected = cascade(mic, far, rate)
    monkeypatch.setattr(diffaec.DeviceCanceller, "step", None)
    cascade.aec.requires_grad_(False)
    found = cascade(mic, far, rate)
    assert agreement(expected.near, found.near) > 60 > agreement(expected.error, before) and found.near.requires_grad


def test_a_gradient_reaches_the_inputs_through_a_frozen_canceller():
    mic, far = (signal.requires_grad_() for signal in noisy_call(200))
    Cascade(tiny("device").requires_grad_(False), Mix(1.0, 0.0, 0.0))(mic, far).near.square().sum().backward()
    assert far.grad.any()


@pytest.mark.parametrize("mode", ["separate", "detached", "joint"])
def test_only_joint_training_changes_a_cascades_canceller(mode, tmp_path, capsys):
    cascade = Cascade(tiny("device"), Mix())
    aec, network = flat(cascade.aec), flat(cascade.network)
    train(cascade, some_calls(), tmp_path, mode=mode, **SMALL)
    assert not flat(cascade.network).equal(network) and flat(cascade.aec).equal(aec) == (mode != "joint")
    assert ("aec.decay_profile" in capsys.readouterr().err) == (mode == "detached")
    assert all(weight.requires_grad for weight in cascade.parameters()) and not cascade.aec.detach_filter
    (fresh := Cascade(tiny("device"), Mix())).load_state_dict(
        safetensors.torch.load_file(tmp_path / "state_dict.safetensors")
    )
    assert flat(fresh).equal(flat(cascade))


def test_a_pipelines_loss_compares_aligned_signals(tmp_path):
    calls = [(near, far, near) for _, far, near in some_calls()]
    train(Mix(1.0, 0.0), calls, tmp_path, loss={"compressed": 1}, learning_rate=0.0, **SMALL)
    assert CHECKPOINT_FILE.read(tmp_path / "checkpoint.safetensors")[1]["progress"]["best_loss"] < 1e-8


def test_an_array_trains_and_is_scored_on_all_its_microphones(tmp_path):
    array, calls = Array(), some_calls(2, time=700)
    before = flat(array.aec), flat(array.sum)
    train(array, calls, tmp_path, **SMALL)
    assert not flat(array.aec).equal(before[0]) and (flat(array.sum) != before[1]).all()

    class Difference(nn.Module):
        def forward(self, mic, far):
            return mic[:, 0] - mic[:, 1]

    calls = [(torch.stack([mic, mic - near]), far, near) for mic, far, near in some_calls()]
    perfect, first = score(calls[:1], {"array": Difference(), "first": "none"}).rows
    assert perfect["si_sdr_db"] > 80 and first["si_sdr_db"] == pytest.approx(
        metrics.si_sdr(calls[0][2], calls[0][0][0]).item()
    )


@pytest.mark.slow
def test_compare_trains_a_pipeline_frozen_and_jointly_and_notes_idle_weights(tmp_path):
    changes = {key: SMALL[key] for key in SMALL if key != "steps"} | {"scene_chunks": 1, "fuse": False}
    vary, array = {"mode": ["separate", "detached", "joint"]}, Array()
    options = {"calls": some_calls(2), "models": {"a": array}, "seeds": 1, "steps": 2, "changes": changes}
    found = compare("joint", vary, out=tmp_path, **options)
    assert [flat(model.aec).equal(flat(array.aec)) for (model,) in found.models.values()] == [True, True, False]
    assert re.search("mode=detached.*no gradient.*decay_profile", found.notes) and len(found.rows) == 3


@pytest.mark.slow
def test_a_canceller_that_is_compared_with_a_pipeline_gets_the_same_loss(tmp_path):
    changes = {key: SMALL[key] for key in SMALL if key != "steps"} | {"scene_chunks": 1, "fuse": False}
    models = {"alone": tiny("paper"), "cascade": Cascade(tiny("paper"), Mix())}
    found = compare("joint", out=tmp_path, calls=some_calls(), models=models, seeds=1, steps=1, changes=changes)
    headers = (CHECKPOINT_FILE.read(folder / "checkpoint.safetensors")[1] for (folder,) in found.folders.values())
    assert [header["recipe"]["loss"] for header in headers] == [Loss().weights] * 2


class Learnt(Mix):
    def forward(self, result, near):
        return (super().forward(result) - near).square().mean()


@pytest.mark.parametrize("make", [lambda: tiny("paper"), lambda: Cascade(tiny("paper"), Mix())], ids=["aec", "cascade"])
def test_a_losss_own_weights_train_and_resume(make, tmp_path):
    calls, ends = some_calls(), []
    for name, budgets in (("whole", [3]), ("resumed", [1, 3])):
        for steps in budgets:
            torch.manual_seed(0)
            train(
                make(), calls, tmp_path / name, loss=(loss := Learnt(3.0)), decay_share=0.0, **SMALL | {"steps": steps}
            )
        ends.append(loss.weights.item())
    assert ends[0] == ends[1] != 3


def test_a_row_that_only_steers_the_filter_is_named_in_separate_mode(tmp_path, capsys):
    from tests.models.test_own_parts import MODELS

    for mode in ("separate", "joint"):
        train(
            MODELS["network"](),
            some_calls(),
            tmp_path / mode,
            mode=mode,
            loss={"erle": 1},
            **SMALL | {"chunk_blocks": 9},
        )
        assert ("1 of 3 rows of postfilter.layer.weight" in capsys.readouterr().err) == (mode == "separate")


@pytest.mark.parametrize("marked", [False, True])
def test_calls_at_48_khz_train_as_their_16_khz_originals(marked, tmp_path):
    tone, seen = torch.sin(2 * torch.pi * 440 * torch.arange(1536) / 48000), []
    call = {"mic": tone, "far": tone, "near": tone, "sample_rate": 48000} if marked else (tone, tone, tone)

    def loss(result, near):
        seen.append(near[0, 320:480])  # a block late
        return result.sum()

    train(Mix(1.0, 0.0), [call], tmp_path, loss=loss, **SMALL, **{} if marked else {"sample_rate": 48000})
    assert min(agreement(tone[::3][64:224], near) for near in seen) > 40


def test_the_loss_at_48_khz_is_that_at_16():
    pair = [signal[RATE : 2 * RATE] for signal in demo_call()]
    wide = [torch.tensor(soxr.resample(signal, RATE, 48000)) for signal in pair]
    expected = Loss()(*map(torch.tensor, pair)).item()
    assert Loss(sample_rate=48000)(*wide).item() == pytest.approx(expected, rel=0.05) != Loss()(*wide).item()


@pytest.mark.parametrize(
    ("model", "keys", "words"),
    [
        (Mix(1.0, 0.0), {"loss": {"kl": 1}}, "mask or filter"),
        (Mix(1.0, 0.0), {"behind": "default", "mode": "detached"}, "separate"),
        (Mix(1.0, 0.0).requires_grad_(False), {}, "nothing to train"),
        (nn.Bilinear(512, 512, 2), {}, "one waveform for each call"),
    ],
)
def test_what_cannot_train_is_named(model, keys, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        train(model, some_calls(), tmp_path, **SMALL | keys)


def examples(*marks):
    """The first example of the page on embedding, and those of the page on pipelines that hold one of `marks`."""
    docs, names = Path(__file__).parents[2] / "docs", {}
    first, own = (
        re.findall(r"```python\n(.*?)```", (docs / page).read_text(), re.DOTALL)
        for page in ("embedding.md", "pipelines.md")
    )
    for example in [first[0], *(example for example in own if any(mark in example for mark in marks))]:
        exec(example, names)
    return names


@pytest.mark.slow
def test_the_manuals_cascade_trains_scores_and_cleans_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = examples("Crn")
    progress = CHECKPOINT_FILE.read("runs/crn/checkpoint.safetensors")[1]["progress"]
    assert progress["best_loss"] < progress["start_loss"] and not progress["unreached"]
    assert names["scores"].rows[0]["erle_db"] > 0 and len(soundfile.read("clean.wav")[0]) == len(names["mic"])


@pytest.mark.slow
def test_the_manuals_beamformer_gains_on_the_error_and_less_on_the_result():
    try:
        optional("torchaudio")
    except ImportError as error:
        pytest.skip(str(error))
    far, talker = demo_call()[1][: 5 * RATE], np.pad(demo_call()[0][-2 * RATE :], (3 * RATE, 0))
    hum = 0.1 * talker.std() * np.random.default_rng(0).standard_normal(len(far), np.float32)

    def heard(signal, seed, delay):  # a room gives each microphone a spectrum, and so a mask, of its own
        return np.roll(scipy.signal.fftconvolve(signal, room(seed, 0.1))[: len(signal)], delay)

    mics = [
        heard(talker, 10 + at, 2 * at) + heard(hum, 20 + at, -3 * at) + echo_of(far, at, 640) / 2 for at in range(4)
    ]
    talker = heard(talker, 10, 0)
    calls, array, seen = [(np.stack(mics), far, talker)], examples("Beamformer")["Beamformer"](), []
    array.aec.register_forward_hook(lambda *given: seen.append(given[-1]))
    on_error = score(calls, {"array": array}).rows[0]["si_sdr_db"]
    array.aec.forward = lambda *_: seen[0]._replace(error=seen[0].near)
    on_near = score(calls, {"array": array}).rows[0]["si_sdr_db"]
    one = metrics.si_sdr(torch.tensor(talker), seen[0].error[0, 0])
    assert on_error > max(on_near, one) + 1
