"""The settings of each architecture, which a model file stores beside the weights.

The constants in `dsp/` and `networks/` are not stored. A file names the `revision` of the equations instead.
"""

import numbers
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass

from diffaec.storage.settings import bounded, check_fields, one_of

SAMPLE_RATE = 16000
# Of the device canceller's equations. Raise it with any change to them that alters a stored model's result.
REVISION = 1
RATES = (8000, 96000)  # that streams, files and `forward` take
MOST_LEAD = 4
UNSET = -1  # a size that is to follow from the others
NOISE_REDUCTION_DB = 40.0  # the default of a model with two results


def checked_rate(rate: object) -> int:
    if not isinstance(rate, numbers.Real) or not RATES[0] <= float(rate) <= RATES[1] or float(rate) % 1:
        raise ValueError(f"sample_rate must be a whole number from {RATES[0]} to {RATES[1]}, got {rate!r}")
    return int(float(rate))


def checked_noise_reduction(db: object, has_two_results: bool) -> float:
    if not has_two_results:
        raise ValueError("this model has only one result, so its noise reduction cannot be set; `default` has two")
    if not isinstance(db, numbers.Real) or isinstance(db, bool) or not float(db) >= 0:
        raise ValueError(f"the noise reduction must be a number of dB, 0 or more, got {db!r}")
    return float(db)


@dataclass(frozen=True)
class Config:
    block: int = bounded(256, 4, 4096)  # R; a frame has twice as many samples

    def __post_init__(self) -> None:
        check_fields(self)

    @property
    def bins(self) -> int:
        return self.block + 1

    @property
    def stereo(self) -> bool:
        """Whether the far end has two channels."""
        return False


@dataclass(frozen=True)
class PaperConfig(Config):
    """The defaults are the paper's values; docs/method.md gives reasons for those that it leaves open."""

    partitions: int = bounded(8, 0, 256)  # B; with 0 there is no filter, only the postfilter
    transition: float = bounded(0.999, 0, 1)  # A
    initial_path_energy: float = bounded(1.0, 0)  # the first P is this over B
    weight_memory: float = bounded(0.9, 0, 1)  # λ_W
    step_floor: float = bounded(1e-10, 1e-18)
    noise: str = one_of("mask", "baseline")
    near_memory: float = bounded(0.0, 0, 1)  # λ_S
    noise_memory: float = bounded(0.9, 0, 1)  # λ_P
    minimum_blocks: int = bounded(90, 2, 10_000)  # κ
    minimum_skips_unseen: bool = True  # if false, blocks before the first count as zero
    error_share: float = bounded(0.003, 0)  # δ; 0 in the paper
    baseline_memory: float = bounded(0.5, 0, 1)
    window: str = one_of("hamming", "sqrt_hann")
    width: int = bounded(512, 1, 8192)
    layers: int = bounded(2, 1, 16)


@dataclass(frozen=True)
class DeviceConfig(Config):
    """The canceller for real devices. The defaults are those of the model `default`; docs/default.md explains each."""

    # The filter.
    partitions: int = bounded(24, 2, 256)
    _: KW_ONLY
    lead: int = bounded(UNSET, 1, MOST_LEAD)  # partitions kept ahead of the strongest, for what arrives before it
    second_partitions: int = bounded(UNSET, 0, 128)  # so many of the last partitions may move to a second echo
    far_channels: int = bounded(1, 1, 2)
    transition: float = bounded(0.9995, 0, 1)  # A, before the network scales 1 - A²
    learned_control: bool = True  # if false, the network steers the filter by its mask alone

    # The optional parts, in the order of `step`.
    overload: bool = True  # drop blocks that are far over full scale
    dc_blocker: bool = True  # subtract each signal's running mean
    delay_blocks: int = bounded(130, 1, 1024)  # delays searched; with 1 the far end is taken as it comes
    sidetone_blocks: int = bounded(2, 0, 6)  # a far end that copies the microphone is ignored, up to so late
    loudspeaker: bool = True  # learn how the loudspeaker saturates, ahead of the filter
    drift_gain: float = bounded(0.01, 0, 1)  # how fast the clock drift is learnt; with 0 it is ignored
    declip: bool = True  # allow for samples that the microphone clipped
    noisy_mute: bool = True  # learn nothing from a microphone that suddenly hears nothing of the far end
    slow_memory: float = bounded(0.99, 0, 1)  # of a second filter that averages the first; with 0 there is none
    holes: bool = True  # expect the echo of packets that the reference lacks
    guard: bool = True  # shrink a filter whose estimate is much louder than the microphone
    replies: bool = True  # mute each reply's start, once replies have begun with different delays

    # The network.
    width: int = bounded(64, 1, 8192)
    layers: int = bounded(2, 1, 16)
    channels: int = bounded(24, 1, 512)  # of the layers that work on each bin
    summary_width: int = bounded(128, 1, 1024)  # of the GRU over the whole band
    bands: int = bounded(48, 2, 4097)
    two_results: bool = True  # it gives the room without its echo, and the speech alone
    revision: int = bounded(1, 1)  # of the equations that the weights were trained for

    # Only earlier models differ in these.
    network: str = one_of("tokens", "bands")
    envelopes: bool = True  # show the network the spectra's shapes; `sidetone_blocks` and `restart` need them too
    leakage: bool = True  # show the network the noise floor, and the echo that the far end's power predicts
    restart: bool = False  # learn the room's phases again after a jump of the delay
    mute: bool = False  # learn nothing from digital silence, even before the filter has fitted
    give_back: bool = True  # let the band network return part of the filter's estimate
    comfort_noise: float = bounded(0.0, 0, 1)  # its amplitude, over that of the room's noise
    kept_noise: float = bounded(0.0, 0, 1)  # the share of that noise's amplitude which stays around the talker

    def __post_init__(self) -> None:
        with suppress(TypeError):  # `check_fields` names such a field
            if self.second_partitions == UNSET:
                vars(self)["second_partitions"] = min(8, self.partitions // 3) * (self.partitions >= 12)
            if self.lead == UNSET:
                vars(self)["lead"] = max(1, min(3, (self.second_partitions or self.partitions) - 1))
        super().__post_init__()
        if self.block % 2:
            raise ValueError(f"block must be even, got {self.block}")
        if self.bands > self.bins:
            raise ValueError(f"bands must be at most the {self.bins} bins, got {self.bands}")
        if self.revision > REVISION:
            raise ValueError(f"revision {self.revision} of the equations is newer than this release's; upgrade diffaec")
        if 2 * self.second_partitions > self.partitions or self.second_partitions == 1:
            raise ValueError(f"second_partitions must be 0, or from 2 to half the {self.partitions} partitions")
        if self.lead >= (self.second_partitions or self.partitions):
            raise ValueError(f"lead must be less than partitions, and than any second_partitions; got {self.lead}")
        if self.two_results and self.network != "tokens":
            raise ValueError("two_results needs the token network")
        if self.network == "tokens" and (self.block % 32 or self.width % 8 or not (self.envelopes and self.leakage)):
            raise ValueError(
                "the token network needs a block that 32 divides, a width that 8 divides, envelopes and leakage"
            )

    @property
    def stereo(self) -> bool:
        return self.far_channels == 2

    @property
    def all_partitions(self) -> int:
        return self.far_channels * self.partitions

    @property
    def tracks_noise(self) -> bool:
        return bool(self.leakage or self.comfort_noise or self.kept_noise)


# The fields that the native engine reads. A model file holds any other only where it differs from `FIRST_DEFAULTS`,
# so a part that exists only in Python sends just those models to torch that turn it on.
NATIVE_FIELDS = (
    *("block", "partitions", "transition", "delay_blocks", "drift_gain", "learned_control", "guard", "bands", "width"),
    *("layers", "channels", "give_back", "loudspeaker", "declip", "slow_memory", "envelopes", "leakage", "holes"),
    *("replies", "comfort_noise", "kept_noise", "revision", "network", "summary_width", "far_channels"),
    *("second_partitions", "sidetone_blocks", "dc_blocker", "overload", "mute", "noisy_mute", "lead", "two_results"),
    "restart",
)
