"""One pair of recordings through a canceller, in constant memory."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from diffaec.config import SAMPLE_RATE, DeviceConfig
from diffaec.dsp.framing import power
from diffaec.models.canceller import Canceller
from diffaec.recordings.offset import Offset, find_offset
from diffaec.recordings.reading import Recording, Tap
from diffaec.recordings.timeline import Timeline
from diffaec.recordings.tracks import CHUNK, Track
from diffaec.recordings.upper_band import at_own_rate, top_gain
from diffaec.recordings.writing import write_like
from diffaec.storage.files import atomic_write

PIECE_BLOCKS = 32
SILENT_POWER = 1e-8  # -80 dB full scale


@dataclass(frozen=True)
class Report:
    seconds: float
    delay_ms: float | None  # of the echo in the microphone after the far end; None if none was found
    shift_ms: float  # by how much the far end was delayed ahead of the canceller
    echo_removed_db: float | None
    times_real_time: float
    warnings: list[str]


def _prepare(aec: Canceller, offset: Offset | None, channels: int) -> tuple[int, Any]:
    """How far to delay the far end so that its echo is within reach, and a first state that expects it there."""
    config, state = aec.config, aec.initial_state((channels,))
    if offset is None:
        return 0, state
    if not isinstance(config, DeviceConfig) or config.delay_blocks < 4:
        return (0 if 0 <= offset.samples <= config.block else offset.samples - config.block // 2), state
    # The tracker needs room on both sides, for a delay that changes later on.
    reach = config.delay_blocks * config.block
    shift = 0 if 0 <= offset.samples <= 0.85 * reach else offset.samples - config.delay_blocks // 4 * config.block
    peak = state.delay.peak + round((offset.samples - shift) / config.block)
    return shift, state._replace(delay=state.delay._replace(peak=peak))


def _warnings(mic: Recording, far: Recording, offset: Offset | None) -> list[str]:
    found = []
    if mic.power < SILENT_POWER:
        found.append("the microphone is silent")
    if far.power < SILENT_POWER:
        found.append("the far end is silent")
    elif offset is None:
        found.append("no echo of the far end was found in the microphone")
    elif offset.identical:
        found.append("the microphone and the far end look identical")
    elif offset.samples < 0 and (offset.backwards or offset.samples > -SAMPLE_RATE // 5):
        found.append("the far end comes after its echo; the two may be swapped")
    if far.power >= SILENT_POWER and far.share_outside_mono > 0.05:
        found.append("the far end's channels carry different sounds; they are mixed to one, so more echo may stay")
    return found


def _pieces(
    aec: Canceller, state: Any, mics: Tap, fars: Tap, blocks: int, shift: int, timeline: Timeline
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The result, the microphone and the upper band's gain (frames, channels) at 16 kHz, all aligned."""
    block, channels = aec.config.block, mics.read(0).shape[1]
    before, gain_before = torch.zeros(4, channels, block), torch.zeros(channels, 1)
    ramp = torch.arange(block) / block
    for done in range(0, blocks, PIECE_BLOCKS):
        samples = min(PIECE_BLOCKS, blocks - done) * block
        mic, far = (torch.tensor(tap.read(samples).T).expand(channels, -1) for tap in (mics, fars))
        with torch.inference_mode():
            out, state = aec.run(mic, far, state)
            signals = torch.stack([far, mic, out.near.float(), out.error.float()])
            powers = power(aec.stft(signals, before))
            delay = (aec.echo_delay(state)[0].item() + shift) / SAMPLE_RATE
        timeline.add(powers[:3].mean(1).numpy(), delay)

        # The result is a block late, so it runs from the middle of one frame to the middle of the next.
        gains = torch.cat([gain_before, top_gain(powers[1], powers[3], out.mask).float()], -1)
        gain = torch.lerp(gains[:, :-1, None], gains[:, 1:, None], ramp).flatten(1)
        late_mic = torch.cat([before[1], mic[:, :-block]], -1)
        near, late, gain_samples = (
            signal[:, 0 if done else block :].T.numpy() for signal in (signals[2], late_mic, gain)
        )
        yield near, late, gain_samples
        before, gain_before = signals[..., -block:], gains[:, -1:]


def clean(aec: Canceller, mic_track: Track, far_track: Track, output: Path, plot: Path | None = None) -> Report:
    """Write the microphone without the far end's echo to `output`. On any failure nothing is written."""
    began = time.perf_counter()
    with ExitStack() as stack:
        # Both are opened first, so that an output that cannot be written fails before the work and not after.
        picture = stack.enter_context(atomic_write(plot)) if plot else None
        writer = stack.enter_context(write_like(output, mic_track, mic_track.declared_frames or 0))
        mic, far = Recording.survey(mic_track), Recording.survey(far_track)
        offset = find_offset(mic, far)
        shift, state = _prepare(aec, offset, len(mic_track.channels))

        blocks = math.ceil(mic.seconds * SAMPLE_RATE / aec.config.block) + 1
        timeline = Timeline(blocks, aec.config.block)
        pieces = _pieces(aec, state, mic.channels(), far.mono(start=shift), blocks, shift, timeline)
        result = Tap(at_own_rate(pieces, mic), len(mic_track.channels))
        layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
        bar = stack.enter_context(
            tqdm(
                desc=mic_track.path.name,
                total=mic.frames,
                bar_format=layout,
                delay=2,
                leave=False,
                disable=None,
            )
        )
        for done in range(0, mic.frames, CHUNK):
            samples = result.read(min(CHUNK, mic.frames - done))
            writer.write(samples)
            bar.update(len(samples))
        speed = mic.seconds / (time.perf_counter() - began)

        if plot and picture:
            from diffaec.recordings.plot import draw

            if offset is None:
                timeline.delay[:] = np.nan
            draw(timeline, picture, plot)
    warnings = _warnings(mic, far, offset)
    if writer.clipped:
        warnings.append(f"{writer.clipped} samples of the output were clipped at full scale")
    delay_ms = None if offset is None else 1000 * offset.samples / SAMPLE_RATE
    return Report(mic.seconds, delay_ms, 1000 * shift / SAMPLE_RATE, timeline.reduction(), speed, warnings)
