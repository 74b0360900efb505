"""The noise reduction and the speech probability, as streams, exports and `cancel` offer them."""

import json

import numpy as np
import pytest
import soundfile
import torch

import diffaec
from diffaec.cli import main
from diffaec.config import NOISE_REDUCTION_DB
from diffaec.networks.token_network import BIN_OUTPUTS
from diffaec.runtime import Stream
from tests.helpers import RATE, TOKENS, agreement, demo_call, echo_of, loss_db, noisy_call, through_python, tiny

FAR = demo_call()[1]
TWO_RESULTS = {"two_results": True, "comfort_noise": 0.0, "kept_noise": 0.0}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """An untrained model, whose two results differ widely; and its file."""
    torch.manual_seed(0)
    aec = tiny("device", **TOKENS | TWO_RESULTS).requires_grad_(False)
    aec.postfilter.out.bias.normal_()
    aec.save(path := tmp_path_factory.mktemp("small") / "model.safetensors")
    return aec, path


@pytest.mark.parametrize("engine", ["native", "torch", "module", pytest.param("onnx", marks=pytest.mark.slow)])
def test_the_setting_may_change_during_a_call_and_outlasts_a_reset(engine, small, tmp_path):
    (aec, path), (mic, far) = small, noisy_call(2, 640)
    if engine == "onnx":
        arguments = ["export", "--model", str(path), "--noise-reduction", "inf", "-o", str(path := tmp_path / "x.onnx")]
        assert main(arguments) == 0 and Stream(path).noise_reduction_db == np.inf
    stream = (
        aec.stream(noise_reduction_db=6) if engine == "module" else Stream(path, engine=engine, noise_reduction_db=6)
    )
    assert (stream.noise_reduction_db, aec.noise_reduction_db) == (6, NOISE_REDUCTION_DB)
    expected, own = {}, diffaec.load(small[1]).requires_grad_(False)
    for own.noise_reduction_db in (6, 0):
        expected[own.noise_reduction_db] = own(mic, far, details=True)
    assert agreement(expected[0].near, expected[6].near) < 25

    mic, far, late = mic.numpy(), far.numpy(), stream.latency
    assert agreement(expected[6].near[:, : 320 - late], stream.process(mic[:, :320], far[:, :320])[:, late:]) > 40
    stream.noise_reduction_db = 0
    assert agreement(expected[0].near[:, 384 - late : -late], stream.process(mic[:, 320:], far[:, 320:])[:, 64:]) > 40
    assert stream.stats()["speech_probability"] == pytest.approx(expected[0].speech_probability[0, -2].item(), abs=0.01)
    assert not any("noise_reduction" in name for name in stream.state_dict())
    stream.reset()
    assert agreement(expected[0].near[:, :-late], stream.process(mic, far)[:, late:]) > 40


def test_a_stereo_far_end_keeps_the_setting():
    assert Stream(far_channels=2, noise_reduction_db=3).noise_reduction_db == 3
    assert Stream().noise_reduction_db == NOISE_REDUCTION_DB


@pytest.mark.parametrize(
    "model", ["default-3", "tests/stored/1/paper.safetensors", "tests/stored/first-release/device.onnx"]
)
def test_a_model_with_one_result_refuses_the_setting_and_has_no_probability(model, pytestconfig):
    stream = Stream(pytestconfig.rootpath / model if "/" in model else model)
    assert (stream.noise_reduction_db, stream.stats()["speech_probability"]) == (None, None)
    with pytest.raises(ValueError, match="only one result"):
        stream.noise_reduction_db = 0


@pytest.mark.parametrize("db", [-1, np.nan, "12", None])
def test_a_wrong_setting_is_refused_and_changes_nothing(db):
    stream = Stream(noise_reduction_db=12)
    with pytest.raises(ValueError, match="0 or more"):
        stream.noise_reduction_db = db
    assert stream.noise_reduction_db == 12


@pytest.mark.parametrize("verb", ["cancel", "export"])
def test_the_commands_refuse_it_in_one_line(verb, tmp_path, capsys):
    files = ["mic.wav", "far.wav"] * (verb == "cancel")
    assert main([verb, *files, "--model", "default-3", "--noise-reduction", "0", "-o", str(tmp_path / "out")]) == 1
    assert capsys.readouterr().err.startswith("diffaec: default-3: this model has only one result")
    with pytest.raises(SystemExit):
        main([verb, *files, "--noise-reduction", "-3", "-o", str(tmp_path / "out")])


def cancelled(folder, capsys, mic, far, rate, *options):
    paths = [str(folder / f"{name}.wav") for name in ("mic", "far", "out")]
    for path, signal in zip(paths, (mic, far), strict=False):
        soundfile.write(path, signal, rate, "FLOAT")
    assert main(["cancel", *paths[:2], "-o", paths[2], "--json", *options]) == 0
    return soundfile.read(paths[2])[0], json.loads(capsys.readouterr().out)


def test_removed_music_is_not_counted_as_echo(tmp_path, capsys):
    far, time = FAR[: 4 * RATE], np.arange(4 * RATE) / RATE
    echo, chord = echo_of(far, delay=400), sum(np.sin(2 * np.pi * pitch * time) for pitch in (220, 277, 330, 880))
    report = cancelled(tmp_path, capsys, echo + chord * echo.std() / chord.std(), far, RATE)[1]
    assert report["echo_removed_db"] < 8  # the echo is half of the energy


def test_removed_noise_is_not_counted_as_echo(tmp_path, capsys):
    """The echo is 20 dB over the noise."""
    far = FAR[: 5 * RATE]
    mic = echo_of(far, delay=640) + 0.1 * far.std() * np.random.default_rng(0).standard_normal(len(far), np.float32)
    (out, off), (quieter, on) = (
        cancelled(tmp_path, capsys, mic, far, RATE, "--noise-reduction", db) for db in ("0", "40")
    )
    assert on["echo_removed_db"] == pytest.approx(off["echo_removed_db"], abs=0.01) and on["echo_removed_db"] > 12
    assert off["noise_removed_db"] == pytest.approx(0, abs=0.01)
    halves = zip(out.reshape(10, -1), quieter.reshape(10, -1), strict=True)
    assert on["noise_removed_db"] == pytest.approx(np.median([loss_db(*half) for half in halves]), abs=2)
    figures = []
    for stream in (Stream(noise_reduction_db=0), Stream(noise_reduction_db=40), through_python(noise_reduction_db=40)):
        stream.process(mic, far)
        figures.append(stream.stats()["echo_removed_db"])
    assert figures == pytest.approx(3 * figures[:1], abs=0.01) and figures[0] > 12


@pytest.mark.parametrize("db", [0, 1, 12])
def test_at_48_khz_the_whole_room_is_lowered_by_the_setting(db, tmp_path, capsys):
    """The model takes all that it hears for the room, and nothing plays."""
    aec = tiny("device", **TOKENS | TWO_RESULTS | {"dc_blocker": False, "block": 256}).requires_grad_(False)
    aec.postfilter.out.weight.zero_(), aec.postfilter.out.bias.zero_()
    aec.postfilter.out.bias[0], aec.postfilter.out.bias[BIN_OUTPUTS] = -30, 30
    aec.save(path := tmp_path / "model.safetensors")
    mic, inner = 0.01 * np.random.default_rng(0).standard_normal(48000, np.float32), slice(1000, -1000)
    stream = Stream(path, sample_rate=48000, noise_reduction_db=db)
    streamed = np.concatenate([stream.process(mic, 0 * mic), stream.flush()])[stream.latency :]
    whole = cancelled(tmp_path, capsys, mic, 0 * mic, 48000, "--model", str(path), "--noise-reduction", str(db))[0]
    assert min(agreement(mic[inner] * 10 ** (-db / 20), out[inner]) for out in (streamed, whole)) > 35
