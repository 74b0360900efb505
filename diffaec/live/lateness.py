"""Whether the far end comes after its own echo, and by how much. All at 16 kHz, and of a batch's first call.

A correlation finds how far the microphone is ahead. That alone proves no echo: sidetone, and a talker whose voice
returns from the other side, also come first in the microphone, and a canceller that took them for echo would remove
the talker. So the two signals are then compared in step, and three things must hold:

- The microphone has more that the far end lacks than the far end has that the microphone lacks. An echo repeats all
  of its source, and adds a room to it. A microphone that gates its echo hides this, so a plain room stands for it.
- The correlation does not ring on before its peak, as it would if the room were in the far end.
- The phase between the two ripples over frequency. That of a copy is smooth.
"""

import numpy as np

from diffaec.live.lines import Lines

HOP, FRAME = 256, 512
FIRST_BIN, BINS = 8, 96  # from 250 to 3250 Hz
LAGS, BEHIND = 27, 4  # hops that are searched, of which so many have the microphone behind the far end
DIRECT, TAIL = 48, 480  # samples from the peak, between which a room rings
LEAST_LEAD, MOST_LEAD = 4, (LAGS - 1 - BEHIND) * HOP + HOP // 2 - TAIL
SAME_LEAD = 32
LEVEL_MEMORY, GAIN_MEMORY, CROSS_MEMORY, EXCESS_MEMORY = 0.95, 0.98, 0.99, 0.998  # for each hop
RING_MEMORY, LOUD_MEMORY = 0.8, 0.9  # for each look
CLEAR = 50.0  # the correlation's peak over its mean, in power
EXCESS, FAINT = 10.0, 0.001  # a bin that is so many times louder than the other signal explains, and not so faint
EXCESS_MARGIN = 1.5
EXCESS_A_LOOK, EVEN_AT, MOST_LOOKS = 0.02, 12, 20  # less is asked as time passes: a dry room adds next to nothing
LEAST_RING, SURE_RING = -0.1, 0.3  # the power after the peak less that before it, over their sum
EDGE, STRIDE = 12, 4  # bins at either end, where a line's filters bend the phase; and between those that are compared
RIPPLE, LEAST_INCOHERENCE = 0.15, 0.005  # noise alone makes a ripple of a tenth of the incoherence
LEAST_LOOKS, PATIENCE, MOST_STREAK = 4, 2, 6  # looks at one lead; and by which those that show an echo must lead
PAUSE = 1600  # samples
REST = 8  # looks, once the far end is known to be in time
TINY = 1e-14

_WINDOW = np.sin(np.pi * np.arange(FRAME) / FRAME)
_SHIFTS = np.arange(-HOP // 2, HOP // 2)
_OVERLAPS = np.array([_WINDOW @ np.roll(np.pad(_WINDOW, (0, HOP)), shift)[:FRAME] for shift in _SHIFTS])
_SHAPES: dict[str, tuple[int, ...]] = {
    "mic": ((LAGS + 1) * HOP,),
    "far": (BEHIND * HOP + FRAME,),
    "levels": (2, BINS),
    "spectra": (LAGS, 2, BINS),  # the microphone's, whitened, the oldest first; real and imaginary
    "cross": (LAGS, 2, BINS),
    "moments": (4, BINS),  # of the two in step: their powers, and their product's real and imaginary part
    "excess": (2,),  # the shares of bins, summed over the hops, that only the microphone has, and only the far end
    **dict.fromkeys(("waiting", "lead", "looks", "streak", "ring", "loud", "rest"), (1,)),
}
COUNTS = {"lateness.waiting": HOP, "lateness.lead": MOST_LEAD + 1}  # and their ends


def _spectrum(samples: np.ndarray) -> np.ndarray:
    """Of the first frame."""
    return np.fft.rfft(samples[:FRAME] * _WINDOW)[FIRST_BIN : FIRST_BIN + BINS]


def _fade(sums: np.ndarray, memory: float, newest: np.ndarray | float) -> None:
    sums[...] = memory * sums + newest


class Lateness:
    """It `listens` to every sample and `looks` once a spell, but costs nothing while it rests."""

    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        for name, shape in _SHAPES.items():
            lines.add(f"lateness.{name}", *shape)

    def __getitem__(self, name: str) -> np.ndarray:
        return self._lines[f"lateness.{name}"][0]

    @property
    def late_by(self) -> int:
        """In samples; or 0."""
        return int(self["lead"][0]) if self["streak"][0] >= PATIENCE else 0

    def rest(self, looks: int) -> None:
        """Forget all, and do nothing until the far end has played in so many spells."""
        if self["rest"][0] <= 0:
            for name in _SHAPES:
                self[name][...] = 0
        self["rest"][0] = looks

    def listen(self, signals: np.ndarray) -> None:
        """The microphone and the far end's channels (signals, time)."""
        while signals.shape[-1] and self["rest"][0] <= 0:
            part, signals = np.split(signals, [HOP - int(self["waiting"][0])], -1)
            for line, samples in ((self["mic"], part[0]), (self["far"], part[1:].sum(0))):
                line[:] = np.concatenate([line[len(samples) :], samples])
            self["waiting"][0] = (self["waiting"][0] + part.shape[-1]) % HOP
            if not self["waiting"][0]:
                self._next_hop()

    def _next_hop(self) -> None:
        both = np.stack([_spectrum(self["mic"][-FRAME:]), _spectrum(self["far"])])
        _fade(self["levels"], LEVEL_MEMORY, (1 - LEVEL_MEMORY) * np.abs(both) ** 2)
        mic, far = both / np.sqrt(np.abs(both) ** 2 + 0.3 * self["levels"] + TINY)
        spectra = self["spectra"]
        spectra[:] = np.concatenate([spectra[1:], [[mic.real, mic.imag]]])
        products = (spectra[:, 0] + 1j * spectra[:, 1]) * far.conj()
        _fade(self["cross"], CROSS_MEMORY, np.stack([products.real, products.imag], 1))
        if lead := int(self["lead"][0]):
            self._compare(_spectrum(self["mic"][-len(self["far"]) - lead :]), both[1])

    def _compare(self, mic: np.ndarray, far: np.ndarray) -> None:
        powers, product = np.abs([mic, far]) ** 2, mic * far.conj()
        _fade(self["moments"], GAIN_MEMORY, (1 - GAIN_MEMORY) * np.array([*powers, product.real, product.imag]))
        shares = powers / (self["moments"][:2] + TINY)
        stands_out = shares * np.abs(self._coherences()) ** 2 > EXCESS * shares[::-1] + FAINT
        _fade(self["excess"], EXCESS_MEMORY, stands_out.mean(-1))

    def _coherences(self) -> np.ndarray:
        mic, far, real, imag = self["moments"]
        return (real + 1j * imag) / (np.sqrt(mic + TINY) * np.sqrt(far + TINY))

    def _is_echo(self) -> bool:
        inner, (only_mic, only_far) = self._coherences()[EDGE:-EDGE], self["excess"]
        turns = inner[STRIDE:] * inner[:-STRIDE].conj()
        bends = turns[STRIDE:] * turns[:-STRIDE].conj()
        ripple = 1 - np.abs(bends.sum()) / (np.abs(bends).sum() + TINY)
        has_more = only_mic - EXCESS_MARGIN * only_far > EXCESS_A_LOOK * (EVEN_AT - self["looks"][0])
        is_copy = ripple <= RIPPLE * (LEAST_INCOHERENCE + 1 - np.abs(inner).mean())
        return bool(self["ring"][0] > (LEAST_RING if has_more else SURE_RING) and not is_copy)

    def look(self, far_played: bool) -> None:
        if self["rest"][0] > 0:
            self["rest"][0] -= far_played
            return
        self["loud"][0] = max(LOUD_MEMORY * self["loud"][0], self._level())
        cross = np.pad(self["cross"][:, 0] + 1j * self["cross"][:, 1], ((0, 0), (FIRST_BIN, 0)))
        powers = np.square(np.fft.irfft(cross, FRAME)[:, _SHIFTS] / _OVERLAPS).ravel()
        peak = TAIL + int(powers[TAIL:-TAIL].argmax())
        lead = MOST_LEAD + TAIL - peak
        if not powers[peak] > CLEAR * powers.mean():
            return
        if lead < LEAST_LEAD:
            return self.rest(REST)
        if not self["lead"][0] or abs(lead - self["lead"][0]) > SAME_LEAD:
            for name in ("moments", "excess", "looks", "streak", "ring"):
                self[name][...] = 0
        before, after = powers[peak - TAIL : peak - DIRECT].sum(), powers[peak + DIRECT + 1 : peak + TAIL + 1].sum()
        _fade(self["ring"], RING_MEMORY, (1 - RING_MEMORY) * (after - before) / (after + before + TINY))
        self["lead"][0], self["looks"][0] = lead, min(self["looks"][0] + 1, MOST_LOOKS)
        step = 1 if self["looks"][0] >= LEAST_LOOKS and self._is_echo() else -1
        self["streak"][0] = min(max(self["streak"][0] + step, 0), MOST_STREAK)

    def _level(self) -> float:
        """Of the microphone's last samples, without their rumble."""
        return float(np.square(np.diff(self["mic"][-PAUSE - 1 :])).sum())

    def is_under(self, share: float) -> bool:
        """Whether the microphone has just been under that share of its recent peak power."""
        return bool(self._level() <= share * self["loud"][0])
