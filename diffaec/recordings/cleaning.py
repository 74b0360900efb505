"""One pair of recordings through a canceller, in constant memory: read, align, cancel, write and report."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from tqdm import tqdm

from diffaec.audio.tracks import CHUNK, Track
from diffaec.audio.writing import check_output, write_like
from diffaec.config import SAMPLE_RATE
from diffaec.extras import optional
from diffaec.layout import CHANCE, PEAK
from diffaec.live.engine import Engine, Linear
from diffaec.recordings import passes, route, second_stage, spectra
from diffaec.recordings.alignment import Alignment, Piece, align
from diffaec.recordings.audit import CELL, Audit, Stretch
from diffaec.recordings.matches import Match, Matcher
from diffaec.recordings.reading import Recording, Tap
from diffaec.recordings.report import TO_MS, Report, describe
from diffaec.recordings.spectra import HOP
from diffaec.recordings.spool import Reader, Spool
from diffaec.recordings.timeline import Timeline
from diffaec.recordings.upper_band import at_own_rate
from diffaec.storage.files import atomic_write, writing

SILENT_POWER = 1e-8  # -80 dB full scale
TRUE_STEREO = 0.003  # the share of the far end's energy outside its best mix, above which two channels are cancelled
PIECE = 8 * CELL * HOP
MOST_WARNED = 5  # stretches of one kind; the report has them all


def _for_canceller(engine: Engine, found: Alignment | None) -> Alignment:
    """The far end as the canceller wants it, a little ahead of its echo. One that is so already stays as it is."""
    if found is None:
        return Alignment([Piece(0)])
    state, first = engine.cold(1), found.pieces[0]
    reach = state[CHANCE.name].shape[-1] * engine.block if CHANCE.name in state else 0
    lead = 3 * engine.block // 2 if reach else engine.block // 2
    if (
        len(found.pieces) == 1
        and not first.drift
        and engine.block / 2 <= first.offset <= max(0.4 * reach, engine.block)
    ):
        return Alignment([Piece(0)])
    return found.ahead_by(lead)


def _as_played(far: Recording, applied: Alignment, channels: int, keep_dc: bool) -> Reader:
    """Reads (count, channels). Two are the left and right whose mid and side are the far end's strongest mixes."""
    mixes = [applied.reader(far.mono(keep_dc, rank + 1)) for rank in range(min(channels, len(far.dc)))]
    to_channels = np.array([[1, 1], [1, -1]], np.float32)[: len(mixes), :channels]
    return lambda start, count: np.stack([mix(start, count) for mix in mixes], -1) @ to_channels


def _cancel(
    engine: Engine,
    mic: Reader,
    far: Reader,
    samples: int,
    first_echo: int | None,
    new_spool: Callable[[], Spool],
    bar: tqdm,
) -> tuple[Spool, Spool | None]:
    """The result, and any echo-only result. Without `first_echo` the canceller runs as a stream would."""
    near, echo_only = new_spool(), None if engine.noise_reduction_db is None else new_spool()

    def keep(start: int, made: passes.Made) -> None:
        near.write(start - engine.block, made.near)
        if echo_only:
            echo_only.write(start - engine.block, made.echo_only)
        bar.update(len(made.near))

    engine.set(engine.cold(near.width))
    if first_echo is not None:
        passes.rehearse(engine, mic, far, first_echo, min(passes.REHEARSAL, 3 * samples // 8))
    passes.forwards(engine, mic, far, samples, keep, hindsight=first_echo is not None)
    return near, echo_only


def _pieces(
    result: Spool,
    echo_only: Spool | None,
    mic: Reader,
    heard: Reader,
    samples: int,
    watch: Callable[[np.ndarray], None],
    bar: tqdm,
) -> Iterator[np.ndarray]:
    """The result (frames, channels) at 16 kHz."""
    for start in range(0, samples + HOP, PIECE):
        count = min(PIECE, samples + HOP - start + -samples % HOP)
        wide = start - 2 * HOP, count + 4 * HOP
        output = spectra.analyse(result.read(*wide).T)
        room = spectra.analyse(echo_only.read(*wide).T) if echo_only else output
        seen = spectra.analyse(heard(*wide))[None], spectra.analyse(mic(*wide).T), output, room
        watch(np.stack([spectra.power(each[:, 1:-2]).mean(0) for each in seen]))
        yield result.read(start, count)
        bar.update(count)


def _warnings(
    mic: Recording, far: Recording, matches: list[Match], returned: bool, stretches: list[Stretch], channels: int
) -> list[str]:
    found = []
    if mic.power < SILENT_POWER:
        found.append("the microphone is silent")
    if far.power < SILENT_POWER:
        found.append("the far end is silent")
    elif not matches:
        swapped = ": the two may be swapped, or it holds only the talker's own voice"
        found.append(
            f"the far end comes after the microphone{swapped}"
            if returned
            else "no echo of the far end was found in the microphone"
        )
    elif any(offset.identical for offset in matches[0].offsets):
        found.append("the microphone and the far end look identical")
    elif all(match.may_be_swapped for match in matches):
        found.append("the far end comes after the microphone: the two may be swapped, or were started apart")
    if far.power >= SILENT_POWER and far.share_outside(channels) > 0.05:
        mixed = ("one", "two")[channels - 1]
        found.append(f"the far end's channels carry different sounds; they are mixed to {mixed}, so more echo may stay")
    for problem in sorted({stretch.problem for stretch in stretches if matches}):
        times = [f"{stretch.start:.0f} to {stretch.end:.0f} s" for stretch in stretches if stretch.problem == problem]
        more = f", and {len(times) - MOST_WARNED} more" if len(times) > MOST_WARNED else ""
        found.append(f"{problem} from {', '.join(times[:MOST_WARNED])}{more}")
    return found


def clean(
    engine: Engine,
    mic_track: Track,
    far_track: Track,
    output: Path,
    plot: Path | None = None,
    shift_ms: float | None = None,
    causal: bool = False,
    network: second_stage.Network | None = None,
) -> Report:
    """Write the microphone without the far end's echo to `output`. On any failure nothing is written.

    A `network` works on the engine's result, which is then the linear filter's error.
    """
    began, channels = time.perf_counter(), len(mic_track.channels)
    check_output(output, mic_track)
    if plot:
        optional("matplotlib", "a plot")
    with ExitStack() as stack:
        picture = stack.enter_context(atomic_write(plot)) if plot else None
        stack.enter_context(writing(output))

        def new_spool(width: int = channels) -> Spool:
            return stack.enter_context(closing(Spool(output.resolve().parent, width)))

        mic, far = (Recording.survey(track, new_spool(len(track.channels))) for track in (mic_track, far_track))
        matcher = Matcher(mic.mono(), far.mono(), new_spool(spectra.BANDS + 1), new_spool(spectra.BANDS + 1))
        route.describe(matcher.mic, mic.samples, matcher.mic_shapes)
        route.describe(matcher.far, far.samples, matcher.far_shapes)
        matches, returned = matcher.echoes()
        found = align(matcher.mic, matcher.far, matches)
        if causal or shift_ms is not None:
            applied = Alignment([Piece((shift_ms or 0) / TO_MS)])
        else:
            applied = _for_canceller(engine, found)

        first_echo = None
        if not causal and PEAK.name in engine.cold(1):
            offsets = [offset for match in matches[:3] for offset in match.offsets]
            first_echo = max(0, round(offsets[0].at + offsets[0].samples) - SAMPLE_RATE) if offsets else 0
        layout, total = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}", 2 * mic.samples
        bar = stack.enter_context(
            tqdm(desc=mic_track.path.name, total=total, bar_format=layout, delay=2, leave=False, disable=None)
        )
        writer = stack.enter_context(write_like(output, mic_track, mic.frames))
        if far.power >= SILENT_POWER and far.share_outside(1) > TRUE_STEREO:
            engine = engine.reconfigured(far_channels=2) or engine
        fars = _as_played(far, applied, engine.far_channels, keep_dc=causal)
        mics = mic.channels(keep_dc=causal)
        near, echo_only = _cancel(engine, mics, fars, mic.samples, first_echo, new_spool, bar)
        if network:
            near = second_stage.enhance(network, near.read, mics, fars, mic.samples, new_spool())

        audit, timeline = Audit(new_spool), Timeline(-(-mic.samples // HOP) + 1, HOP)

        def watch(powers: np.ndarray) -> None:
            audit.add(powers)
            if plot:
                timeline.add(powers[:3])

        pieces = _pieces(
            near,
            echo_only,
            mic.channels(),
            (found or applied).reader(matcher.far, exact=False),
            mic.samples,
            watch,
            bar,
        )
        is_gated = bool(network) or not isinstance(engine, Linear)
        result = Tap(at_own_rate(pieces, mic, far, applied, new_spool, is_gated), channels)
        for done in range(0, mic.frames, CHUNK):
            writer.write(result.read(min(CHUNK, mic.frames - done)))

        end = found.pieces[-1].heard_at(far.samples) / SAMPLE_RATE if found else None
        removed, removed_db, noise_db, stretches, ends_early = audit.verdict(mic.seconds, end)
        drift, steps, gaps = describe(found, mic.samples) if found else (None, [], [])
        warnings = _warnings(mic, far, matches, returned, stretches, engine.far_channels)
        if ends_early:
            warnings.append(f"the far end's file ends at {end:.0f} s of {mic.seconds:.0f}, so no later echo is removed")
        if writer.clipped:
            warnings.append(f"{writer.clipped} samples of the output were clipped at full scale")
        report = Report(
            seconds=mic.seconds,
            delay_ms=steps[0].delay_ms if steps else None,
            shift_ms=TO_MS * applied.offset_at(0),
            echo_removed_db=removed_db,
            times_real_time=mic.seconds / (time.perf_counter() - began),
            warnings=warnings,
            drift_ppm=drift,
            offsets=steps,
            gaps=gaps,
            stretches=stretches,
            noise_removed_db=noise_db if echo_only else None,
        )
        if plot and picture:
            from diffaec.recordings.plot import draw

            draw(timeline, found, removed, report, picture, plot)
    return report
