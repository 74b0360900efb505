"""The arrays of a canceller's state: each one's stored name, its shape, and what it means to those who handle it.

Streams, the monitor, the offline passes, checkpoints and the native engine read this, and none of them needs
torch for it. A complex array is stored as `NAME.real` and `NAME.imag`. An array that is not listed, such as the
state of a user's network or of a part that exists only in Python, is simply carried along.
"""

import enum
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from diffaec.config import DeviceConfig

LEADS = 6  # blocks by which the microphone may be found ahead of the far end
CUES = 5  # of the delay tracker
MORE_CUES = 8  # with envelopes
SHAPES = 4  # of the loudspeaker's curve
CURVE_PARTITIONS = 2  # after the lead. They hold most of the echo, which is enough to show the curve its way
REFERENCES = 3  # of the leakage
MEMORIES = 4  # numbers that each bin of the band network hands on to its next frame
TOKEN_BINS = 4  # in each of the lowest tokens
UNSEEN = 1e20  # the minimum of no values


def probed_bins(block: int) -> range:
    """Where the delay is looked for: every other bin from 250 to 3250 Hz, where small loudspeakers work."""
    return range(block // 32, block * 13 // 32, 2)


class Role(enum.Flag):
    NONE = 0
    GROWS = enum.auto()  # a larger config lengthens its first dimension, and zeros may fill that up
    OPTIONAL = enum.auto()  # a stored state may lack it
    MIC_HISTORY = enum.auto()  # it holds the microphone's last samples, and nothing that was learnt
    FAR_HISTORY = enum.auto()  # likewise the far end's


GROWS, OPTIONAL, MIC_HISTORY, FAR_HISTORY = Role


class Array(NamedTuple):
    name: str
    shape: tuple[int | str, ...]  # after the batch's. A string names a field or property of `Sizes`
    role: Role = Role.NONE
    when: str = ""  # likewise the switch that a device canceller needs, to have it
    is_complex: bool = False
    first: float = 0.0

    @property
    def stored_names(self) -> tuple[str, ...]:
        return (f"{self.name}.real", f"{self.name}.imag") if self.is_complex else (self.name,)


class Sizes:
    """A config's fields, and the sizes that follow from them."""

    def __init__(self, config: DeviceConfig) -> None:
        self.config, self.probes = config, len(probed_bins(config.block))
        self.delay_line, self.signals = config.delay_blocks + 1, 1 + config.far_channels
        self.curve_partitions = min(config.partitions, config.lead + CURVE_PARTITIONS)
        self.cues, self.tokens = CUES + config.envelopes * MORE_CUES, config.block // (2 * TOKEN_BINS)
        self.band_network, self.token_network = config.network == "bands", config.network == "tokens"

    def __getitem__(self, size: int | str) -> int:
        return size if isinstance(size, int) else getattr(self if hasattr(self, size) else self.config, size)


def _part(when: str, *arrays: Array) -> tuple[Array, ...]:
    return tuple(array._replace(when=when, role=array.role | OPTIONAL) for array in arrays)


def _spectra(name: str, shape: tuple[int | str, ...], role: Role = Role.NONE) -> Array:
    return Array(name, shape, role, is_complex=True)


_FILTER = ("all_partitions", "bins")
MIC = Array("mic", ("block",), MIC_HISTORY)
ERROR = Array("error", ("block",), MIC_HISTORY)
CHANCE = Array("delay.chance", ("delay_blocks",), GROWS)
PEAK = Array("delay.peak", (1,))
EARLY = Array("delay.early", (1,), OPTIONAL)
SUMMARY = Array("postfilter.network.summary", ("summary_width",))
SCORES = Array("delay.scores", (2,))
WEIGHTS = _spectra("adaptive.filter.weights", _FILTER, GROWS)
FAR_PEAK = Array("adaptive.far_peak", ("bins",))
SEEDS, TALKER = Array("seeds", ("bins",)), Array("talker", (1,))
SIDE = Array("parts.stereo", ("delay_line", "block"), FAR_HISTORY)
SECOND_PLACE = Array("parts.second_echo.place", (1,))
ECHO_ONLY = Array("parts.two_results.echo_only", ("block",), MIC_HISTORY)
SPEECH_PROBABILITY = Array("parts.two_results.speech_probability", (1,))

DEVICE_STATE = (
    MIC,
    ERROR,
    Array("overlap", ("block",), MIC_HISTORY),
    Array("delay.far_blocks", ("delay_line", "block"), GROWS | FAR_HISTORY),
    Array("delay.levels", (2, "probes")),
    _spectra("delay.far_spectra", ("delay_blocks", "probes"), GROWS | FAR_HISTORY),
    _spectra("delay.cross", ("delay_blocks", "probes"), GROWS),
    CHANCE,
    PEAK,
    EARLY,
    Array("delay.streak", (1,)),
    SCORES,
    _spectra("adaptive.filter.far", _FILTER, GROWS | FAR_HISTORY),
    WEIGHTS,
    Array("adaptive.filter.uncertainty", _FILTER, GROWS),
    Array("adaptive.filter.precision", ("bins",), OPTIONAL),
    Array("adaptive.drift", (1,)),
    Array("adaptive.mean_error_power", ("bins",)),
    Array("adaptive.mic_peak", ("bins",)),
    FAR_PEAK,
    Array("postfilter.levels", (3, 1)),
    Array("postfilter.moments", (4, "bins")),
    Array("postfilter.kept", ("bins",)),
    Array("postfilter.removed", ("bins",)),
    Array("postfilter.hidden.#", ("width",), when="band_network"),  # one for each layer
    Array("postfilter.memory", (MEMORIES, "bins"), when="band_network"),
    *_part(
        "token_network",
        Array("postfilter.network.hidden.#", ("tokens", "width")),
        SUMMARY,
        _spectra("postfilter.network.error", ("bins",), MIC_HISTORY),
    ),
    *_part(
        "envelopes",
        Array("delay.shapes.centres", (2, "probes")),
        Array("delay.shapes.far_shapes", ("delay_blocks", "probes"), FAR_HISTORY),
        Array("delay.shapes.products", (2, "delay_blocks")),
        Array("delay.shapes.energies", (2, "delay_blocks")),
        Array("delay.shapes.far_bands", ("delay_blocks", "bands"), FAR_HISTORY),
        _spectra("delay.reverse.spectra", (1 + LEADS, "probes"), MIC_HISTORY),
        _spectra("delay.reverse.cross", (1 + LEADS, "probes")),
        Array("delay.reverse.chance", (1 + LEADS,)),
        Array("played", ("bands",), FAR_HISTORY),
    ),
    Array("adaptive.loudspeaker.peak", (1,), when="loudspeaker"),
    _spectra("adaptive.loudspeaker.spectra", ("curve_partitions", SHAPES, "bins"), GROWS | FAR_HISTORY)._replace(
        when="loudspeaker"
    ),
    Array("adaptive.loudspeaker.weights", (SHAPES,), when="loudspeaker"),
    Array("adaptive.loudspeaker.precision", (SHAPES, SHAPES), when="loudspeaker"),
    Array("adaptive.loudspeaker.unsolved", (SHAPES,), when="loudspeaker"),
    *_part("slow_memory", _spectra("adaptive.slow.lag", _FILTER, GROWS), Array("adaptive.slow.moments", (2, "bins"))),
    *_part(
        "holes",
        Array("holes.held", ("bins",), FAR_HISTORY),
        Array("holes.shares", ("partitions", 1), GROWS | FAR_HISTORY),
    ),
    *_part(
        "leakage",
        Array("leakage.references", (REFERENCES, "bins")),
        Array("leakage.explaining", (REFERENCES, "bins")),
        Array("leakage.removed", (1, "bins")),
    ),
    *_part(
        "replies",
        *(Array(f"replies.{name}", (1,)) for name in ("level", "quiet", "age", "score", "last", "habit", "busy")),
    ),
    *_part(
        "tracks_noise",
        Array("floor.level", ("bins",)),
        Array("floor.least", ("bins",), first=UNSEEN),
        Array("floor.least_before", ("bins",), first=UNSEEN),
        Array("floor.age", (1,)),
    ),
    *_part("comfort_noise", SEEDS),
    *_part("kept_noise", TALKER),
    *_part("dc_blocker", *(Array(f"parts.dc_blocker.{name}", ("signals", 1), GROWS) for name in ("total", "weight"))),
    *_part("overload", *(Array(f"parts.overload.{name}", ("signals", 1), GROWS) for name in ("peak", "leeway"))),
    *_part("second_partitions", SECOND_PLACE, Array("parts.second_echo.streak", (1,))),
    *_part("stereo", SIDE),
    *_part("noisy_mute", *(Array(f"parts.noisy_mute.{name}", (1,)) for name in ("has_fitted", "level"))),
    *_part("two_results", Array("parts.two_results.overlap", ("block",), MIC_HISTORY), ECHO_ONLY, SPEECH_PROBABILITY),
)

# Of the paper's canceller, those that have a meaning outside it.
PAPER_WEIGHTS = _spectra("kalman.filter.weights", ("partitions", "bins"))
PAPER_STATE = (ERROR, PAPER_WEIGHTS, Array("kalman.filter.precision", ("bins",), OPTIONAL))

# What the native engine can record of each block: an `Observation`, the `Controls` that its network chose,
# and the samples of the filter's error.
OBSERVED = (
    *(_spectra(name, ("bins",)) for name in ("mic", "error", "far")),
    Array("far_powers", (2, "bins")),
    Array("residual_power", ("bins",)),
    Array("levels", (3, 1)),
    Array("moments", (4, "bins")),
    Array("kept", ("bins",)),
    Array("removed", ("bins",)),
    Array("cues", ("cues",)),
    Array("far_bands", (2, "bands"), when="envelopes"),
    Array("leakage", (REFERENCES, "bins"), when="leakage"),
    Array("noise", ("bins",), when="tracks_noise"),
    Array("controls", (4, "bins")),
    Array("error_samples", ("block",)),
)


def shapes(arrays: tuple[Array, ...], config: DeviceConfig) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The stored name and the shape of each of `arrays` that a config has."""
    sizes = Sizes(config)
    for array in arrays:
        if not array.when or sizes[array.when]:
            for name in array.stored_names:
                for layer in range(config.layers if "#" in name else 1):
                    yield name.replace("#", str(layer)), tuple(sizes[size] for size in array.shape)


@functools.cache
def role_of(name: str) -> Role:
    """Of a stored name. A part that is not listed may be missing from a state that was stored before it."""
    pattern = ".".join("#" if word.isdecimal() else word for word in name.split("."))
    unlisted = OPTIONAL if name.startswith("parts.") else Role.NONE
    return next((array.role for array in DEVICE_STATE + PAPER_STATE if pattern in array.stored_names), unlisted)


def with_role(state: Mapping[str, np.ndarray], role: Role) -> dict[str, np.ndarray]:
    """The arrays that have any of these roles."""
    return {name: array for name, array in state.items() if role_of(name) & role}


def fit_state(saved: Mapping[str, Any], cold: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`saved` in the layout of `cold`. A device canceller's state also fits a model that has grown from it."""
    fitted = {}
    for name, first in cold.items():
        fitted[name], role = first.copy(), role_of(name)
        if name not in saved and OPTIONAL in role:
            continue
        values = np.asarray(saved.get(name, ()))
        shorter = GROWS in role and values.ndim == first.ndim and 0 < values.shape[1] < first.shape[1]
        target = fitted[name][:, : values.shape[1]] if shorter else fitted[name]
        if values.shape != target.shape:
            raise ValueError(f"the state is of another model: expected state.{name} of shape {first.shape}")
        if np.isnan(values).any():
            raise ValueError(f"the state is damaged: state.{name} holds NaN")
        target[...] = values
    return fitted
