"""Another system's results, as a folder of files."""

import filecmp
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
import scipy.fft

from diffaec.audio.excerpts import read_audio
from diffaec.audio.finding import is_named_as_audio, walk
from diffaec.audio.pairing import RESULT_MARK, result_name
from diffaec.errors import FileError
from diffaec.evaluation.calls import Call

SLACK_SECONDS = 0.5  # by which a result may be late or early, and longer or shorter
CLEAR_PEAK = 8  # standard deviations of a correlation


class Outputs:
    """A result has its microphone's path within the folder of calls, or the path that `cancel` gives it."""

    PROBED_CALLS = 40  # from which the latency is measured

    def __init__(self, folder: Path, calls_folder: Path | None) -> None:
        if calls_folder is None:
            raise FileError(folder, "holds outputs, which need a folder of calls")
        self._folder, self._calls_folder, self._files = folder, calls_folder, dict[Path, list[Path]]()
        for path in filter(is_named_as_audio, walk(folder)):
            self._files.setdefault(path.relative_to(folder).with_suffix(""), []).append(path)
        if not self._files:
            raise FileError(folder, "holds no audio files")
        self._has_marked_results = any(name.name.endswith(RESULT_MARK) for name in self._files)
        self._latency = 0  # samples

    def _file_of(self, mic: Path) -> Path:
        def is_an_input(path: Path) -> bool:
            """A copy of the microphone is a result only if no result is named as `cancel` names them."""
            return filecmp.cmp(path, mic, shallow=False) if self._has_marked_results else path.samefile(mic)

        relative = mic.relative_to(self._calls_folder)
        like_the_mic = [path for path in self._files.get(relative.with_suffix(""), []) if not is_an_input(path)]
        if len(found := self._files.get(result_name(relative), []) + like_the_mic) > 1:
            raise FileError(mic, f"has several results: {', '.join(map(str, found))}")
        if not found:
            names = f"{result_name(relative)} or {relative.with_suffix('')}"
            raise FileError(mic, f"has no result in {self._folder}, which would be named {names}")
        return found[0]

    def _read(self, call: Call) -> np.ndarray:
        samples = read_audio(path := self._file_of(Path(call.name)), rate=call.rate)
        if abs(len(samples) - len(call.mic)) > min(SLACK_SECONDS * call.rate, len(call.mic) / 4):
            lengths = f"{len(samples) / call.rate:.2f} s, and its microphone's file {len(call.mic) / call.rate:.2f} s"
            raise FileError(path, f"lasts {lengths}")
        return samples

    def align(self, calls: Iterable[Call]) -> float:
        """Measure the system's constant latency, which is removed from then on. Returns it in milliseconds.

        It is the peak of the results' whitened cross-correlations with their microphones, or 0 if there is none.
        """
        total, rate = np.zeros(1), 1
        for call in calls:
            with suppress(FileError):  # scoring names it
                out, rate, reach = self._read(call), call.rate, int(SLACK_SECONDS * call.rate)
                size = scipy.fft.next_fast_len(max(len(out), len(call.mic), reach) + reach + 1, real=True)
                cross = scipy.fft.rfft(out, size) * scipy.fft.rfft(call.mic, size).conj()
                correlation = scipy.fft.irfft(cross / (np.abs(cross) + 1e-20), size)
                total = total + np.roll(correlation, reach)[: 2 * reach + 1]
        strength = np.abs(total)
        self._latency = int(strength.argmax()) - len(total) // 2 if strength.max() > CLEAR_PEAK * total.std() else 0
        return 1000 * self._latency / rate

    @property
    def start(self) -> int:
        """The sample of a call at which its result begins."""
        return max(0, -self._latency)

    def __call__(self, call: Call) -> np.ndarray:
        """The part of the result that overlaps the call. Padding would count as the system's silence."""
        samples = self._read(call)[max(0, self._latency) :][: max(0, len(call.mic) - self.start)]
        if len(samples) < len(call.mic) / 2:
            raise FileError(call.name, f"is too short for the latency of {self._folder}")
        return samples
