"""Files as recorders write them."""

import os
import subprocess
import sys
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile
import soxr

from diffaec import FileError
from diffaec.audio import writing
from diffaec.audio.tracks import Track
from diffaec.cli import main
from diffaec.recordings import Pcm
from tests.helpers import RATE, agreement, demo_call, loss_db

MIC, FAR = (soxr.resample(signal[: 4 * RATE], RATE, 48000) for signal in demo_call())


def read(path, **how):
    return np.concatenate(list(Track.open(path, **how).chunks()))[:, 0]


def encode(path, codec, tracks):
    """`tracks` are signals, each with the sample at which it starts."""
    with av.open(str(path), "w") as file:
        streams = [file.add_stream(codec, 48000, layout="mono", bit_rate=128_000) for _ in tracks]
        for stream, (signal, start) in zip(streams, tracks, strict=True):
            frame = av.AudioFrame.from_ndarray(signal[None], "flt", "mono")
            frame.sample_rate, frame.pts, frame.time_base = 48000, start, Fraction(1, 48000)
            file.mux([*stream.encode(frame), *stream.encode(None)])
    return path


@pytest.mark.parametrize(
    ("name", "codec"), [("a.m4a", "aac"), ("a.webm", "libopus"), ("a.mkv", "aac"), ("a.mkv", "flac")]
)
def test_a_track_keeps_its_start_time_and_loses_its_codecs_delay(name, codec, tmp_path):
    path = encode(tmp_path / name, codec, [(MIC, 0), (FAR[24000:], 24000)])
    for index, signal in enumerate((MIC, FAR)):
        heard = read(path, index=index)
        lag = np.correlate(heard[48000 - 100 : 96000 + 100], signal[48000:96000]).argmax() - 100
        assert abs(lag) <= (0 if (index, name) == (0, "a.m4a") else 48)  # Matroska counts in milliseconds
        assert agreement(signal[48000:96000], heard[48000 + lag : 96000 + lag]) > 15
    with pytest.raises(FileError, match="no audio track 2: it has 2"):
        Track.open(path, index=2)


def test_two_tracks_of_each_file_in_a_folder_are_cleaned(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    encode(tmp_path / "in" / "monday.mkv", "aac", [(FAR, 0), (MIC, 0)])
    assert main(["cancel", str(tmp_path / "in"), "--mic-track", "1", "--far-track", "0", "-o", str(tmp_path)]) == 0
    assert loss_db(MIC, soundfile.read(tmp_path / "monday_clean.wav")[0]) > 25


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_24", "FLOAT"])
@pytest.mark.parametrize(("container", "size"), [("WAV", 0), ("WAVEX", 0xFFFFFFFF), ("WAV", 4800), ("RF64", 0)])
def test_a_wav_whose_recorder_was_killed_is_read_to_its_end(container, size, subtype, tmp_path):
    soundfile.write(path := tmp_path / "killed.wav", np.stack([MIC, FAR], -1), 48000, subtype, format=container)
    expected, raw = soundfile.read(path, dtype="float32")[0][:-1, 0], bytearray(path.read_bytes()[:-1])
    if container == "RF64":
        raw[20:44] = bytes(24)
    else:
        place = raw.index(b"data") + 4
        raw[4:8], raw[place : place + 4] = (
            n.to_bytes(4, "little") for n in (size + (place - 4) * (size == 4800), size)
        )
    path.write_bytes(raw)
    assert np.array_equal(read(path), expected)


def test_headerless_samples_need_their_rate_and_format(tmp_path):
    (path := tmp_path / "mic.pcm").write_bytes((MIC * 32768).astype(">i2").tobytes())
    with pytest.raises(FileError, match="--raw-rate and --raw-format"):
        Track.open(path)
    assert agreement(MIC, read(path, raw=Pcm(48000, "s16be"))) > 60


def test_output_past_the_limit_of_wav_becomes_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "LARGEST_WAV", 100_000)
    paths = [
        str(encode(tmp_path / f"{name}.m4a", "aac", [(signal, 0)])) for name, signal in (("mic", MIC), ("far", FAR))
    ]
    assert main(["cancel", *paths, "-o", str(tmp_path / "out.wav")]) == 0
    assert soundfile.info(tmp_path / "out.wav").format == "RF64"
    assert loss_db(MIC, read(tmp_path / "out.wav")) > 25


def test_every_file_of_a_folder_is_named_even_on_a_cp1252_console(tmp_path):
    (tmp_path / "in").mkdir()
    for name, signal in (("会議_mic.wav", MIC), ("会議_far.wav", FAR)):
        soundfile.write(tmp_path / "in" / name, signal[:48000], 48000)
    for name in ("notes.txt", "recording.xyz"):
        (tmp_path / "in" / name).write_text("?")
    command = [sys.executable, "-m", "diffaec", "cancel", tmp_path / "in", "-o", tmp_path]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert done.returncode == 1
    assert b"1 cleaned, 0 failed, 1 unpaired" in done.stdout
    assert b"notes.txt" in done.stderr
    assert b"recording.xyz: is unpaired" in done.stderr
    assert (tmp_path / "会議_clean.wav").exists()
