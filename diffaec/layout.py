"""What the arrays of a canceller's state mean to those who handle them without torch.

Streams, the monitor, the offline passes and checkpoints read this. An array is named by its place in the state,
and a complex one is stored as `NAME.real` and `NAME.imag`. The shapes are those of `initial_state`.
"""

import enum
import functools
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np

from diffaec.config import DeviceConfig
from diffaec.earlier.state_names import present_names

LEADS = 6  # blocks by which the microphone may be found ahead of the far end
CUES = 5  # of the delay tracker
MORE_CUES = 8  # with envelopes
SHAPES = 4  # of the loudspeaker's curve
CURVE_PARTITIONS = 2  # after the lead. They hold most of the echo, which is enough to show the curve its way
REFERENCES = 3  # of the leakage
TOKEN_BINS = 4  # in each of the lowest tokens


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


# Patterns of names. An array that none fits, such as one of a user's network, is simply carried along.
ROLES = {
    GROWS: """
        inputs.* alignment.delay.far_* alignment.delay.cross.* alignment.delay.chance adaptive.filter.far.*
        adaptive.filter.weights.* adaptive.filter.uncertainty adaptive.loudspeaker.spectra.* adaptive.slow.lag.*
        observed.holes.shares""",
    OPTIONAL: """
        inputs.* alignment.delay.early alignment.envelopes.* alignment.side* *.filter.precision adaptive.slow.*
        adaptive.second_echo.* adaptive.mute.* observed.*.* network.hidden.* network.summary network.error.*
        result.*.*""",
    MIC_HISTORY: """
        mic error alignment.sidetone.spectra.* network.error.* result.*overlap result.two_results.echo_only""",
    FAR_HISTORY: """
        alignment.*.far_* alignment.envelopes.played alignment.side adaptive.filter.far.*
        adaptive.loudspeaker.spectra.* observed.holes.*""",
}


class Array(NamedTuple):
    name: str
    shape: tuple[int | str, ...] = ()  # after the batch's. A string names a field or property of `Sizes`
    when: str = ""  # likewise the switch that a device canceller needs, to have it
    is_complex: bool = False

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


# The arrays that are read by name.
MIC, ERROR = Array("mic"), Array("error")
CHANCE, PEAK, EARLY, SCORES = (Array(f"alignment.delay.{name}") for name in ("chance", "peak", "early", "scores"))
SIDE, FAR_PEAK = Array("alignment.side"), Array("adaptive.far_peak")
WEIGHTS, PAPER_WEIGHTS = (Array(f"{owner}.filter.weights", is_complex=True) for owner in ("adaptive", "kalman"))
SEEDS, TALKER = Array("result.added_noise.seeds"), Array("result.added_noise.talker")
ECHO_ONLY, SPEECH_PROBABILITY = Array("result.two_results.echo_only"), Array("result.two_results.speech_probability")

# What the native engine can record of each block: an `Observation`, the `Controls` that its network chose,
# and the samples of the filter's error.
OBSERVED = (
    *(Array(name, ("bins",), is_complex=True) for name in ("mic", "error", "far")),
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
                yield name, tuple(sizes[size] for size in array.shape)


@functools.cache
def role_of(name: str) -> Role:
    fitting = (role for role, patterns in ROLES.items() if any(fnmatchcase(name, each) for each in patterns.split()))
    return functools.reduce(Role.__or__, fitting, Role.NONE)


def with_role(state: Mapping[str, np.ndarray], role: Role) -> dict[str, np.ndarray]:
    """The arrays that have any of these roles."""
    return {name: array for name, array in state.items() if role_of(name) & role}


def fit_state(saved: Mapping[str, Any], cold: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """`saved` in the layout of `cold`. A device canceller's state also fits a model that has grown from it."""
    saved, fitted = {new: saved[old] for old, new in present_names(saved).items()}, {}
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
