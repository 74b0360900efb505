"""The module at other rates than 16 kHz."""

import pytest
import soxr
import torch
import torch.nn.functional as F

import diffaec
from diffaec.models.other_rates import resample
from tests.helpers import RATE, agreement, demo_call, noisy_call, tiny


@pytest.mark.parametrize(("rate", "new_rate"), [(48000, RATE), (RATE, 44100), (8000, RATE), (44101, RATE)])
@pytest.mark.parametrize("delay", [0, 0.003, -0.003])
def test_a_resampled_tone_is_that_tone(rate, new_rate, delay):
    def tone(rate, delay):
        return torch.sin(2 * torch.pi * 1234 * (torch.arange(-(-rate // 4), dtype=torch.float64) / rate - delay))

    found = resample(tone(rate, 0), rate, new_rate, delay)
    assert agreement(tone(new_rate, delay)[400:1600], found[400:1600]) > 70


@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_padding_changes_nothing_before_it(rate):
    aec, call = tiny("paper").double(), noisy_call(rate // 20 + 7)
    alone, padded = aec(*call, rate), aec(*(F.pad(signal, (0, rate // 10)) for signal in call), rate)
    for short, long in zip(alone, padded, strict=True):
        assert agreement(short, long[: len(short)]) > 200


@pytest.mark.parametrize("rate", [8000, *(pytest.param(rate, marks=pytest.mark.slow) for rate in (44100, 48000))])
@torch.no_grad()
def test_the_module_gives_what_a_stream_gives(rate):
    """In float64, so that only the paths differ. The upper band of a stream also sees the ringing before the start."""
    mic, far = (soxr.resample(signal[9 * RATE : 10 * RATE], RATE, rate).astype(float) for signal in demo_call())
    mic += 0.003 * torch.randn(len(mic)).numpy()  # for the upper band
    aec = diffaec.load("default" if rate > RATE else "paper").double()
    stream = aec.stream(rate, hold_ms=0)
    found = aec(torch.tensor(mic), torch.tensor(far), rate).near[: -stream.latency]
    assert agreement(stream.process(mic, far)[stream.latency :], found) > (50 if rate > RATE else 200)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [RATE, 48000])
def test_a_compiled_pipeline_has_one_graph_on_either_side_of_the_canceller(rate):
    aec, call, graphs = tiny("device"), noisy_call(2, 640), []

    def pipeline(mic, far):
        return 2 * aec(mic / 2, far, rate).near

    torch.compiler.reset()
    compiled = torch.compile(pipeline, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    assert torch.equal(compiled(*call), pipeline(*call))
    assert len(graphs) == 2
    torch.compiler.reset()
    with pytest.raises(RuntimeError, match="disable"):
        torch.compile(pipeline, backend="eager", fullgraph=True)(*call)
