"""`diffaec cancel` and `diffaec demo`, on recordings as people have them."""

import json
import shutil
import signal
import struct
import subprocess
import sys
import time
import tracemalloc
from contextlib import ExitStack, closing

import numpy as np
import pytest
import soundfile
import soxr
import torch

from diffaec import metrics
from diffaec.audio.tracks import Track
from diffaec.audio.writing import write_like
from diffaec.cli import main
from diffaec.recordings.audit import Audit
from diffaec.recordings.reading import Recording
from diffaec.recordings.spool import Spool
from diffaec.recordings.timeline import Timeline
from tests.helpers import RATE, demo_call, echo_of, loss_db, tiny

FAR = demo_call()[1][: 5 * RATE]
# From a pause on. A lone "s" before it may be speech or noise, and PESQ would hang on that one decision.
NEAR = np.pad(demo_call()[1][int(8.4 * RATE) :][: 2 * RATE], (3 * RATE, 0))
MIC = echo_of(FAR, delay=500) + NEAR + 3e-4 * np.random.default_rng(0).standard_normal(len(FAR), np.float32)
ALONE, BOTH = slice(RATE, 3 * RATE), slice(3 * RATE, 5 * RATE)


def write(path, samples, rate=RATE, **encoding):
    soundfile.write(path, samples if rate == RATE else soxr.resample(samples, RATE, rate), rate, **encoding)
    return str(path)


def cancel(capture, *arguments):
    code = main(["cancel", *map(str, arguments), "--json"])
    out, errors = capture.readouterr()
    return code, [json.loads(line) for line in out.splitlines()], errors


def quality(path, start=0):
    """ERLE, up to a depth that no ear tells apart, and PESQ in double talk."""
    samples, rate = soundfile.read(path, dtype="float32", always_2d=True)
    out = soxr.resample(samples[:, 0], rate, RATE)[start:]
    return min(40, loss_db(MIC[ALONE], out[ALONE])), metrics.pesq(
        torch.tensor(NEAR[BOTH]), torch.tensor(out[BOTH])
    ).item()


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    assert (
        main(["cancel", write(folder / "mic.wav", MIC), write(folder / "far.wav", FAR), "-o", str(folder / "out.wav")])
        == 0
    )
    erle, pesq = quality(folder / "out.wav")
    assert erle > 30
    assert pesq > 2
    return erle, pesq


@pytest.fixture
def short(tmp_path):
    return write(tmp_path / "mic.wav", MIC[:RATE]), write(tmp_path / "far.wav", FAR[:RATE])


@pytest.fixture(scope="module")
def fast(tmp_path_factory):
    """Arguments for a model that costs little, where the result does not matter."""
    path = tmp_path_factory.mktemp("model") / "tiny.safetensors"
    tiny("paper", block=1024, partitions=0).save(path)
    return "--model", path


def two(first, second):
    return np.stack([first, second], -1)


VARIANTS = {
    "float at 96 kHz, and AIFF at 22 kHz": lambda d: [
        write(d / "m.wav", MIC, 96000, subtype="FLOAT"),
        write(d / "f.aiff", FAR, 22050),
    ],
    "extensible and FLAC under wrong names": lambda d: [
        write(d / "m.raw", MIC, 44100, format="WAVEX", subtype="PCM_24"),
        write(d / "fär end.mp3", FAR, format="FLAC"),
    ],
    "MP3 and Ogg": lambda d: [
        write(d / "m.mp3", MIC, 48000, compression_level=0),
        write(d / "f.ogg", FAR, 48000, compression_level=0),
    ],
    "two microphones, far end in antiphase": lambda d: [
        write(d / "m.wav", two(MIC, MIC / 2)),
        write(d / "f.wav", two(FAR, -FAR)),
    ],
    "one file": lambda d: [write(d / "both.wav", two(FAR, MIC)), "--mic-channel", 1, "--far-channel", 0],
    "DC and unequal lengths": lambda d: [
        write(d / "m.wav", MIC + 0.1),
        write(d / "f.wav", np.pad(FAR, (0, 9999)) - 0.05),
    ],
    "far end started 10 s earlier": lambda d: [
        write(d / "m.wav", MIC),
        write(d / "f.wav", np.pad(FAR, (10 * RATE, 0))),
    ],
}


@pytest.mark.parametrize("name", VARIANTS)
def test_each_variant_is_cleaned_as_well_as_the_plain_call(name, plain, tmp_path, capsys):
    arguments = VARIANTS[name](tmp_path)
    code, (report,), _ = cancel(capsys, *arguments, "-o", tmp_path / "out.wav")
    erle, pesq = quality(tmp_path / "out.wav")
    assert code == 0
    assert erle > plain[0] - 3
    assert pesq > plain[1] - 0.3
    assert report["delay_ms"] == pytest.approx(31.25 - 10_000 * ("earlier" in name), abs=0.2)
    mic, out = Recording.survey(Track.open(tmp_path / arguments[0])), soundfile.info(tmp_path / "out.wav")
    assert (out.samplerate, out.frames, out.channels) == (mic.track.rate, mic.frames, 1 + ("two" in name))


def test_a_microphone_started_10_s_earlier_is_found(plain, tmp_path, capsys):
    mic = write(tmp_path / "m.wav", np.pad(MIC, (10 * RATE, 0)))
    _, (report,), _ = cancel(capsys, mic, write(tmp_path / "f.wav", FAR), "-o", tmp_path / "out.wav")
    assert report["delay_ms"] == pytest.approx(10_031.25, abs=0.2)
    assert quality(tmp_path / "out.wav", 10 * RATE)[0] > plain[0] - 3


def test_telephone_rate_works(tmp_path, capsys):
    cancel(
        capsys, write(tmp_path / "m.wav", MIC, 8000), write(tmp_path / "f.wav", FAR, 8000), "-o", tmp_path / "out.flac"
    )
    assert soundfile.info(tmp_path / "out.flac").frames == len(MIC) // 2
    assert quality(tmp_path / "out.flac")[0] > 30


def test_the_upper_band_keeps_the_talker_and_not_the_echo(tmp_path, capsys):
    def with_treble(signal):  # a copy of the voice moved up to 8-16 kHz
        wide = soxr.resample(signal, RATE, 48000)
        return wide + wide * np.cos(2 * np.pi * 16000 * np.arange(len(wide)) / 48000)

    def treble(signal, seconds):
        return np.abs(np.fft.rfft(signal[48000 * seconds :][:96000] * np.hanning(96000))[17000:22000])

    far = FAR * (np.arange(len(FAR)) < 2.7 * RATE)
    mic = with_treble(echo_of(far, delay=500) + NEAR)
    soundfile.write(tmp_path / "m.wav", mic, 48000, "FLOAT")
    cancel(capsys, tmp_path / "m.wav", write(tmp_path / "f.wav", far), "-o", tmp_path / "out.wav")
    out = soundfile.read(tmp_path / "out.wav")[0]
    assert loss_db(treble(mic, 1), treble(out, 1)) > 25
    assert abs(loss_db(treble(mic, 3), treble(out, 3))) < 2


@pytest.mark.parametrize(
    ("mic", "far", "words"),
    [
        (MIC, 0 * FAR, "far end is silent"),
        (MIC, FAR[::-1], "no echo"),
        (FAR, MIC, "swapped"),
        (FAR, 0.3 * np.roll(FAR, 2100) + 0.2 * np.roll(FAR, 2090), "swapped"),  # no room tells which is the echo
        (MIC, MIC, "identical"),
        (MIC, np.column_stack([FAR, NEAR, FAR[::-1]]), "different sounds"),
        (MIC, FAR, None),
    ],
)
def test_suspicious_pairs_get_a_warning(mic, far, words, tmp_path, capsys):
    code, (report,), errors = cancel(
        capsys, write(tmp_path / "m.wav", mic), write(tmp_path / "f.wav", far), "-o", tmp_path / "o.wav"
    )
    assert code == 0
    assert words in report["warnings"][0] and words in errors if words else not report["warnings"]


@pytest.mark.parametrize("frames", [1, 255, 256])
@pytest.mark.parametrize("rate", [8000, 44100])
def test_the_shortest_files_work(frames, rate, tmp_path, capsys):
    soundfile.write(tmp_path / "m.wav", MIC[RATE:][:frames], rate)
    assert cancel(capsys, tmp_path / "m.wav", tmp_path / "m.wav", "-o", tmp_path / "o.wav")[0] == 0
    assert soundfile.info(tmp_path / "o.wav").frames == frames


def cut_short(container):
    def make(path):
        write(path, MIC, format=container)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])

    return make


BAD_FILES = [
    ("No such file", lambda path: None),
    ("is empty", lambda path: path.touch()),
    ("no samples", lambda path: write(path, MIC[:0])),
    ("is not WAV", lambda path: path.write_text("Minutes of the meeting\n" * 99)),
    ("Git LFS", lambda path: path.write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\n")),
    ("NaN", lambda path: write(path, np.append(MIC, np.nan), subtype="FLOAT")),
    ("192000 Hz; the limits are 8000 to 96000", lambda path: write(path, MIC[:99], 192000)),
    ("33 channels; the limit is 32", lambda path: write(path, np.zeros((9, 33)))),
    *(("truncated", cut_short(container)) for container in ("WAV", "AIFF", "FLAC", "OGG", "MP3")),
]


@pytest.mark.parametrize(("words", "make"), BAD_FILES)
def test_a_bad_file_gets_one_line_and_leaves_no_output(words, make, short, fast, tmp_path, capfd):
    make(tmp_path / "bad.wav")
    before = set(tmp_path.iterdir())
    code, (record,), errors = cancel(capfd, short[0], tmp_path / "bad.wav", "-o", tmp_path / "out.wav", *fast)
    assert code == 1
    assert errors == f"diffaec: {tmp_path / 'bad.wav'}: {record['error']}\n"
    assert words in errors
    assert set(tmp_path.iterdir()) == before


def test_a_wav_written_to_a_pipe_is_not_taken_for_truncated(tmp_path):
    path = tmp_path / "piped.wav"
    write(path, MIC)
    raw = bytearray(path.read_bytes())
    raw[4:8] = raw[40:44] = struct.pack("<I", 0xFFFFFFFF)
    path.write_bytes(raw)
    assert Recording.survey(Track.open(path)).frames == len(MIC)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("mic.wav", "is an input"),
        ("link.wav", "is an input"),
        ("no/out.wav", "cannot be written"),
        (".", "folder"),
        ("out.m4a", "format"),
    ],
)
def test_a_bad_output_is_refused_and_inputs_stay(name, words, short, fast, tmp_path, capsys):
    (tmp_path / "link.wav").symlink_to(short[1])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, _, errors = cancel(capsys, *short, "-o", tmp_path / name, *fast)
    assert code == 1
    assert words in errors
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.slow
@pytest.mark.parametrize("interrupt", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_an_interrupt_leaves_no_partial_output(interrupt, tmp_path):
    files = write(tmp_path / "m.wav", np.tile(MIC, 30)), write(tmp_path / "f.wav", np.tile(FAR, 30))
    command = [sys.executable, "-m", "diffaec", "cancel", *files, "-o", tmp_path / "o.wav"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=lambda: signal.signal(interrupt, signal.SIG_DFL)
    ) as process:
        while process.poll() is None and not any(path.stat().st_size > 1000 for path in tmp_path.glob(".*.part")):
            time.sleep(0.02)
        process.send_signal(interrupt)
        assert (process.communicate()[1], process.returncode) == ("diffaec: interrupted\n", 130)
    assert {path.name for path in tmp_path.iterdir()} == {"m.wav", "f.wav"}


def test_integer_output_clips_and_never_wraps(short, tmp_path):
    with write_like(tmp_path / "out.wav", Track.open(tmp_path / "mic.wav")) as writer:
        writer.write(np.array([[1.5], [-1.5], [1.0]], np.float32))
    assert soundfile.read(tmp_path / "out.wav", dtype="int16")[0].tolist() == [32767, -32768, 32767]


def test_a_folder_goes_on_past_bad_and_unpaired_files(short, fast, tmp_path, capsys):
    calls = tmp_path / "calls"
    (calls / "day").mkdir(parents=True)
    for name, source in (("day/b.1_mic", 0), ("day/b.1_lpb", 1), ("a_mic", 0), ("alone_mic", 0)):
        shutil.copy(short[source], calls / f"{name}.wav")
    (calls / "a_lpb.wav").write_text("no audio")
    (calls / "notes.txt").touch()
    code, records, _ = cancel(capsys, calls, "-o", tmp_path / "out", "--plot", tmp_path / "out", *fast)
    assert code == 1
    assert [record["file"] for record in records[:2]] == [str(calls / "alone_mic.wav"), str(calls / "a_lpb.wav")]
    assert {path.name for path in (tmp_path / "out").rglob("*.*")} == {"b.1_clean.wav", "b.1.png"}


@pytest.mark.slow
def test_memory_does_not_grow_with_length(fast, tmp_path, capsys, monkeypatch):
    assert Timeline(10**7, 256).spectra.nbytes < 1e7
    monkeypatch.setattr("diffaec.recordings.timeline.MOST_COLUMNS", 50)

    def peak(repeats):
        files = write(tmp_path / "m.wav", np.tile(MIC, repeats)), write(tmp_path / "f.wav", np.tile(FAR, repeats))
        tracemalloc.start()
        cancel(capsys, *files, "-o", tmp_path / "o.wav", *fast)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(24) < peak(6) + 3e6  # holding one signal whole would add 6 MB


def test_help_answers_without_torch():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "diffaec", "--help"], capture_output=True, text=True
    )
    assert "cancel" in result.stdout
    assert "torch" not in result.stderr


@pytest.mark.parametrize(("model", "decibels"), [("default", 30), ("paper", 10)])
def test_the_demo_removes_the_echo_and_keeps_the_talker(model, decibels, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["demo", "--model", model]) == 0
    before, after = (soundfile.read(f"diffaec-demo/{name}.wav")[0] for name in ("before", "after"))
    assert loss_db(before[RATE : 7 * RATE], after[RATE : 7 * RATE]) > decibels
    assert abs(loss_db(before[-RATE * 3 // 2 :], after[-RATE * 3 // 2 :])) < 2
    assert (tmp_path / "diffaec-demo" / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert "dB of echo removed" in capsys.readouterr().out


@pytest.mark.parametrize(("left", "decibels"), [(1e-3, 30), (0, 60)])
def test_a_few_words_of_the_near_end_do_not_hide_how_much_echo_went(left, decibels, tmp_path):
    powers = np.random.default_rng(0).exponential(size=(1, 512, 257)).repeat(4, 0)
    powers[2:, :416] *= left
    with ExitStack() as stack:
        audit = Audit(lambda width: stack.enter_context(closing(Spool(tmp_path, width))))
        audit.add(powers)
        assert audit.verdict(True, 8).removed_db == pytest.approx(decibels, abs=0.01)
