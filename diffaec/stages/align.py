"""Find the echo's delay, and delay the far end to match."""

from typing import NamedTuple

from torch import Tensor

from diffaec.config import DeviceConfig
from diffaec.dsp import delay, envelopes, second_echo, sidetone, stereo
from diffaec.dsp.bands import Bands
from diffaec.dsp.coherence import Correlator
from diffaec.dsp.framing import Stft, join, power
from diffaec.stages.mend import Inputs


class AlignState(NamedTuple):
    delay: delay.DelayState
    envelopes: envelopes.EnvelopeState | None
    sidetone: Correlator | None
    side: Tensor | None  # (..., delays + 1, block); a stereo far end's, the newest first


class Aligned(NamedTuple):
    far: delay.Alignment
    tracker: delay.DelayState  # which has heard this block
    mic_spectrum: Tensor  # (..., bins), complex, windowed
    far_bands: Tensor | None  # as in `Observation`


def initial_state(config: DeviceConfig, zero: Tensor) -> AlignState:
    return AlignState(
        delay.initial_delay(zero, config.delay_blocks, config.block),
        envelopes.initial_envelopes(config, zero) if config.envelopes else None,
        sidetone.initial_reverse(config, zero) if config.envelopes else None,
        stereo.initial_side(config, zero) if config.stereo else None,
    )


def align(
    config: DeviceConfig,
    state: AlignState,
    inputs: Inputs,
    mic_before: Tensor,
    second: second_echo.SecondState | None,
    stft: Stft,
    bands: Bands,
) -> tuple[Aligned, AlignState]:
    tracker, shapes, reverse, side = state
    mid, far_bands = inputs.far[..., 0, :], None
    mic_spectrum = stft.analyse(join(mic_before, inputs.mic))
    far_spectrum = stft.analyse(join(tracker.far_blocks[..., 0, :], mid))

    evidence, tracker = delay.listen(tracker, mid, mic_spectrum, far_spectrum)
    if shapes:
        evidence, shapes = envelopes.add_evidence(shapes, evidence, bands.average(power(far_spectrum)), tracker.peak)
    if reverse:
        evidence, reverse = sidetone.discredit(reverse, evidence, config.sidetone_blocks)
    if second:
        evidence = second_echo.set_aside(second, evidence, tracker.peak)

    far, tracker = delay.align(tracker, evidence, config.lead)
    if shapes:
        far = envelopes.add_hole_cues(far)
        far_bands, shapes = envelopes.attend(shapes, far.credit)
    if side is not None:
        far, side = stereo.align(side, far, inputs.far[..., 1, :])
    return Aligned(far, tracker, mic_spectrum, far_bands), AlignState(tracker, shapes, reverse, side)
