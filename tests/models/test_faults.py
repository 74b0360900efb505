"""A short case of each fault, on the default model. `python -m benchmarks faults` has the long ones."""

import pytest
import soxr
import torch

import diffaec
from benchmarks.faults import loudest_second, score
from benchmarks.shared.fault_cases import FAULTS, Fault, make_calls
from diffaec import metrics
from diffaec.corpora.corpus import Corpus, Folders
from diffaec.dsp.delay import follow
from diffaec.dsp.kalman import FilterState
from tests.helpers import RATE, agreement, demo_call, run_natively

CASES = [
    *(fault for fault in FAULTS if not fault.before),
    Fault("delay jumps up", 3, first_delay_ms=40, delay_ms=340),
    Fault("delay jumps down", 3, first_delay_ms=700, delay_ms=100),
    *(Fault(f"{name} drops frames", 3, delay_ms=80, drops=name) for name in ("mic", "far")),
    *(Fault(f"{ppm} ppm", 3, ppm=ppm) for ppm in (150, -150)),
    *(Fault(f"after {start}", 3, start) for start in ("silence", "headset", "tone")),
    Fault("gain steps", 3, first_mic_db=-12),
]


@pytest.fixture(scope="module")
def results(default, data):
    """All cases as one batch, the shorter ones behind silence."""
    corpus = Corpus(Folders.under(data), "valid")
    calls = [make_calls(corpus, fault, 1) for fault in CASES]
    mic, far = (
        torch.cat([torch.nn.functional.pad(call[n], (19 * RATE - call[n].shape[-1], 0)) for call in calls])
        for n in (0, 1)
    )
    near, _, state = run_natively(default, *(torch.nn.functional.pad(s, (0, 384)) for s in (mic, far)))
    near = near[:, 256:-128]
    return {
        fault.name: (
            call,
            near[row : row + 1, -call.mic.shape[-1] :],
            default.echo_delay(state)[row],
            state.adaptive.drift[row],
        )
        for row, (fault, call) in enumerate(zip(CASES, calls, strict=True))
    }


@pytest.mark.parametrize("fault", CASES, ids=lambda fault: fault.name)
def test_echo_goes_and_the_talker_stays(results, fault):
    call, near, *_ = results[fault.name]
    scores = score(call, near)
    assert scores["erle"] > 30
    assert scores["pesq"] > metrics.pesq(call.near, call.mic[:, -call.near.shape[-1] :]) + 0.5
    assert scores["level"] > -1.5
    assert scores["louder"] < 1


def test_the_delay_and_the_drift_are_found(results):
    for name, milliseconds in (
        ("delay 0 ms", 0),
        ("delay 1000 ms", 1000),
        ("delay jumps up", 340),
        ("delay jumps down", 100),
    ):
        assert results[name][2] == pytest.approx(16 * milliseconds, abs=2)
    for ppm in (150, -150):
        assert results[f"{ppm} ppm"][3] / 256e-6 == pytest.approx(ppm, abs=15)


def test_levels_do_not_change_the_result(results):
    assert agreement(results["no fault"][1], results["both 30 dB quieter"][1] * 10**1.5) > 25


@pytest.mark.parametrize(("model", "headset"), [("default", False), ("default-1", True), ("default", True)])
def test_a_talker_without_echo_passes_unharmed(model, headset):
    aec = diffaec.load(model).requires_grad_(False)
    speech = torch.tensor(demo_call()[1])
    other = torch.tensor(soxr.resample(demo_call()[1][6 * RATE :], 3, 4))  # slowed, so a deeper voice
    near, far = speech[: 5 * RATE], other[: 5 * RATE] * headset
    out = aec(near, far).near
    settled = RATE * headset  # both ends begin at once, so for a moment the talker could be an echo
    assert abs(metrics.erle(near[settled:], out[settled:])) < 1
    assert abs(metrics.erle(near, out)) < 2
    assert metrics.pesq(near[settled:], out[settled:]) > 4


@pytest.mark.slow
def test_no_second_is_louder_when_speech_follows_hiss_or_the_echo_stops(default):
    mic, far = (torch.tensor(signal[: 4 * RATE]) for signal in demo_call())
    noise, hiss = 0.01 * torch.randn(6 * RATE), 1e-4 * torch.randn(2 * RATE)
    mics = torch.stack([noise, torch.cat([mic, 0.1 * noise[: 2 * RATE]])])
    fars = torch.stack([torch.cat([hiss, far]), torch.cat([far, far[: 2 * RATE]])])
    assert loudest_second(mics, default(mics, fars).near).max() < 1


def test_partitions_follow_a_change_of_delay():
    values = torch.arange(1.0, 5)[:, None] * (1 + 1j)
    for moved, expected in ((1, [2, 3, 4, 0]), (-2, [0, 0, 1, 2]), (9, [0, 0, 0, 0])):
        shifted = follow(FilterState(values, values, values.real), torch.tensor([float(moved)]), 4)
        assert shifted.weights.real.flatten().tolist() == shifted.far.imag.flatten().tolist() == expected
