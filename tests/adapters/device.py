"""A mock loudspeaker and microphone in one room. These tests also run where there is no torch."""

from pathlib import Path

import numpy as np
import soundfile
import soxr

import diffaec

FAR_RATE = 24000


def voice(start, stop, rate, name="far"):
    """Of the demo: in `far` the far end, and in `mic` from 10.5 s on the talker."""
    samples, own_rate = soundfile.read(Path(diffaec.__file__).parent / "demo_call" / f"{name}.flac", dtype="float32")
    return soxr.resample(samples[int(start * own_rate) : int(stop * own_rate)], own_rate, rate)


def as_bytes(samples):
    return (samples * 32767).astype(np.int16).tobytes()


def as_floats(chunks):
    return np.frombuffer(b"".join(chunks), np.int16) / 32768


def loss_db(before, after):
    return 10 * np.log10(np.sum(before**2) / (np.sum(after**2) + 1e-20))


class Device:
    """Its clock is the microphone's: each `record` plays 20 ms. The talker speaks from 8 s to 10 s."""

    def __init__(self, rate, delay=0.0625):
        self.rate, self.buffer, self.played, self.is_paused = rate, bytearray(), 0.0, False
        self.recorded, self.results, self.probabilities = [], [], []
        self._resampler = soxr.ResampleStream(FAR_RATE, rate, 1, quality="QQ")
        self._air = np.zeros(int(rate * delay), np.float32)
        self._room = 0.03 * np.random.default_rng(0).standard_normal(rate // 25) * np.geomspace(1, 0.03, rate // 25)
        self._room[0], self._ringing = 1, np.zeros(rate // 25 - 1)
        self.talker = np.pad(voice(10.5, 12.5, rate, "mic"), (8 * rate, rate))

    def record(self):
        size, count = 0 if self.is_paused else 2 * FAR_RATE // 50, self.rate // 50
        played = self.buffer[:size]
        del self.buffer[: len(played)]
        self.played, played = self.played + len(played) / (2 * FAR_RATE), played.ljust(2 * FAR_RATE // 50, b"\0")
        self._air = np.append(self._air, self._resampler.resample_chunk(as_floats([played]).astype(np.float32)))
        echo, self._air = self._air[:count], self._air[count:]
        echo, self._ringing = np.split(np.convolve(echo, self._room) + np.pad(self._ringing, (0, count)), [count])
        noise = 1e-4 * np.random.default_rng(len(self.recorded)).standard_normal(count)
        self.recorded.append(as_bytes(0.5 * echo + noise + self.talker[len(self.recorded) * count :][:count]))
        return self.recorded[-1]

    def hear(self, result, speech_probability):
        self.results.append(result)
        self.probabilities.append(speech_probability)

    def check(self, start=1):
        mic, out = as_floats(self.recorded), as_floats(self.results)
        alone, talk = slice(int(start * self.rate), 8 * self.rate), slice(8 * self.rate, 10 * self.rate)
        assert np.std(mic[alone]) > 0.005
        assert loss_db(mic[alone], out[alone]) > 30
        assert abs(loss_db(self.talker[talk], out[talk])) < 2
        assert all(0 <= probability <= 1 for probability in self.probabilities) and any(self.probabilities)
