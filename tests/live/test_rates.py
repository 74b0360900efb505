"""Streams at other rates, far ends of their own rate and channels, and the band above 8 kHz."""

import itertools

import numpy as np
import pytest
import soundfile
import soxr
import torch

import diffaec
from benchmarks.shared.wide_calls import widened
from diffaec.live.engine import Results
from diffaec.live.formats import to_int16
from diffaec.live.stream import StreamBase
from diffaec.runtime import Stream
from tests.helpers import RATE, agreement, demo_call, echo_of, loss_db, room, speech, through_python, tiny

MIC, FAR = demo_call()


def feed(stream, mic, far, sizes=(160,), rounded=int):
    """The far end's chunks end when the microphone's do, as nearly as they can."""
    ends = list(itertools.takewhile(lambda end: end < len(mic), itertools.accumulate(itertools.cycle(sizes))))
    far_ends = [rounded(end * stream.far_rate / stream.sample_rate) for end in ends]
    results = map(stream.process, np.split(mic, ends), np.split(far, far_ends))
    return np.concatenate([*results, stream.flush()])[stream.latency :]


class Wire:
    """An engine whose result is its microphone and its far end, a block late."""

    name, block, far_channels, dtype = "wire", 256, 1, np.float32

    def cold(self, calls):
        return {"held": np.zeros((calls, 256), np.float32)}

    def set(self, state):
        self.held = state["held"]

    def peek(self, name):
        return self.get()[name]

    def get(self):
        return {"held": self.held}

    def results(self, mic, far, blocks):
        joined = np.concatenate([self.held, mic + far], -1)
        self.held = joined[:, -256:]
        return Results(joined[:, :-256], mic, joined[:, :-256])


def tones(rate, frequencies):
    return sum(np.sin(2 * np.pi * hertz * np.arange(rate) / rate) for hertz in frequencies)


@pytest.mark.parametrize("rate", [8000, 11025, 24000, 44100, 96000])
def test_resampling_is_transparent_and_exactly_as_late_as_stated(rate):
    mic = tones(rate, [share * rate for share in (0.013, 0.11, 0.37)] + [6000, 7400] * (rate > RATE))
    assert agreement(mic[2000:-2000], feed(StreamBase(Wire(), rate), mic, 0 * mic, (1, 441, 0, 9000))[2000:-2000]) > 45


@pytest.mark.parametrize("rounded", [int, round, lambda end: -int(-end // 1)])
@pytest.mark.parametrize(("rate", "far_rate"), [(16000, 24000), (16000, 22050), (8000, 96000), (44100, 8000)])
def test_a_far_end_at_its_own_rate_stays_exactly_in_step(rate, far_rate, rounded):
    far, expected = (tones(each, (210, 2900)) for each in (far_rate, rate))
    out = feed(StreamBase(Wire(), rate, far_rate=far_rate), 0 * expected, far, (161, 37, 5000), rounded)
    assert agreement(expected[2000:-2000], out[2000:-2000]) > 45


@pytest.mark.parametrize(("rate", "far_rate"), [(8000, 8000), (44100, 44100), (16000, 24000), (48000, 16000)])
def test_any_rates_remove_the_echo_and_keep_the_talker(rate, far_rate):
    mic, far = soxr.resample(MIC, RATE, rate), soxr.resample(FAR, RATE, far_rate)
    out = feed(Stream(sample_rate=rate, far_rate=far_rate), mic, far, (rate // 100, 37))
    assert loss_db(mic[rate : 7 * rate], out[rate : 7 * rate]) > 30
    assert agreement(mic[-3 * rate // 2 :], out[-3 * rate // 2 :]) > 12


def test_a_far_end_that_does_not_last_as_long_is_refused_before_it_adds_up():
    stream = Stream(far_rate=24000)
    with pytest.raises(ValueError, match="240 samples at 24000 Hz for 160"):
        stream.process(MIC[:160], FAR[:160])
    with pytest.raises(ValueError, match="`play` and `capture`"):
        for _ in range(9):
            stream.process(MIC[:160], FAR[:241])


def test_a_stereo_far_end_is_cancelled_as_two_channels_from_frames_or_bytes():
    far = np.stack([speech(1, 6), speech(2, 6)], -1)
    mic, far = to_int16(echo_of(far[:, 0], 1, 500) + echo_of(far[:, 1], 2, 520)), to_int16(far)
    stereo, mono = Stream(far_channels=2), Stream()
    out = stereo.process(mic, far)
    mono.process(mic, far.mean(-1).astype(np.int16))
    assert loss_db(*(stream.state_dict()["state.error"] for stream in (mono, stereo))) > 10
    assert Stream(far_channels=2).process(mic.tobytes(), far.tobytes()) == out.tobytes()
    with pytest.raises(ValueError, match=r"\(time, 2\)"):
        stereo.play(far[:, 0])


def test_a_model_of_one_channel_mixes_a_stereo_far_end_and_says_so(tmp_path):
    tiny("paper").save(path := tmp_path / "model")
    with pytest.warns(UserWarning, match="mixed"):
        stream = Stream(path, far_channels=2)
    expected = Stream(path).process(MIC[9000:9900], FAR[9000:9900])
    assert agreement(expected, stream.process(MIC[9000:9900], np.outer(FAR[9000:9900], (0.5, 1.5)))) > 80


@pytest.fixture(scope="module")
def wide():
    far, near, response = (
        torch.from_numpy(x)[None] for x in (speech(1, 12), np.resize(MIC[-40000:], 12 * RATE), room(0))
    )
    return widened(far / far.std(), near / near.std(), response, 0)


@pytest.mark.parametrize(
    "settings",
    [
        {"sample_rate": 16000},
        {"sample_rate": 48000, "hold_ms": 7},
        {"sample_rate": 44100, "far_rate": 32000, "far_channels": 2},
        {"sample_rate": 8000, "far_rate": 22050},
    ],
)
def test_the_stream_in_python_does_what_the_one_in_c_does_and_their_states_mix(settings, wide):
    """With weights that stay, since some magnify a resampler's rounding more than others."""
    streams = Stream("default-3", **settings), through_python("default-3", **settings)
    mic, far = (
        soxr.resample(x[6 * 48000 : 9 * 48000], 48000, rate)
        for x, rate in zip(wide, (streams[0].sample_rate, streams[0].far_rate), strict=False)
    )
    far = np.stack([far, far[::-1]], -1) if "far_channels" in settings else far
    sizes = len(mic) // 300, 1, 3001
    expected = feed(streams[0], mic, far, sizes)
    assert agreement(expected, feed(streams[1], mic, far, sizes)) > 50
    pieces = []
    for turn, chunks in enumerate(zip(np.split(mic, 6), np.split(far, 6), strict=True)):
        streams[turn % 2].load_state_dict(streams[1 - turn % 2].state_dict())
        pieces.append(streams[turn % 2].process(*chunks))
    assert agreement(expected[: -streams[0].latency], np.concatenate(pieces)[streams[0].latency :]) > 50


def test_above_8_khz_a_distorted_echo_goes_though_the_far_end_has_nothing_there():
    mic = soxr.resample(MIC, RATE, 48000)
    mic = mic * (1 + np.cos(2 * np.pi * np.arange(len(mic)) / 3, dtype=np.float32))
    out = feed(Stream(sample_rate=48000), mic, soxr.resample(FAR, RATE, 48000), (4800,))
    assert loss_db(mic[48000:300000], out[48000:300000]) > 30
    assert abs(loss_db(mic[-72000:], out[-72000:])) < 2


def by_command(wide, folder, early=0, **options):
    for name, signal in (("mic", wide.mic), ("far", np.pad(wide.far, (early, 0)))):
        soundfile.write(folder / f"{name}.wav", signal, 48000, "FLOAT")
    diffaec.cancel(*(folder / f"{name}.wav" for name in ("mic", "far", "out")), **options)
    return soundfile.read(folder / "out.wav")[0]


def test_above_8_khz_the_echo_goes_in_double_talk_and_the_talker_stays(wide, tmp_path):
    for out in (feed(Stream(sample_rate=48000), wide.mic, wide.far, (480,)), by_command(wide, tmp_path, early=200_000)):
        echo, talker = wide.levels_in(out)
        assert echo < -20 and talker > -3


@pytest.mark.slow
def test_the_module_the_stream_and_the_command_agree_at_48_khz(wide, default, tmp_path):
    with torch.no_grad():
        expected = default(torch.tensor(wide.mic), torch.tensor(wide.far), 48000).near.numpy()
    for out in (feed(Stream(sample_rate=48000), wide.mic, wide.far, (480,)), by_command(wide, tmp_path, causal=True)):
        spectra = [np.fft.rfft(x[8 * 48000 :]) for x in (expected, out)]
        for band in (slice(0, 4 * 6500), slice(4 * 8500, None)):
            assert agreement(*(spectrum[band].view(spectrum.real.dtype) for spectrum in spectra)) > 15
        assert wide.levels_in(out) == pytest.approx(wide.levels_in(expected), abs=1.5)
