"""`cancel`, `score` and `train` find and read the same files in the same way."""

import os
import struct
import subprocess
import sys
import threading

import av
import numpy as np
import pytest
import soundfile

import diffaec
from diffaec import FileError
from diffaec.audio.excerpts import check_audio, read_audio
from diffaec.audio.pairing import find_pairs
from diffaec.audio.tracks import Track
from diffaec.cli import main
from diffaec.scenes import find_calls
from tests.helpers import RATE, agreement, demo_call, tiny

MIC, FAR = (signal[RATE : 3 * RATE] for signal in demo_call())
LATIN_1 = os.fsdecode(b"r\xe9union")


def write_call(folder, name="c", suffix="wav", roles=("mic", "far")):
    folder.mkdir(exist_ok=True)
    for role in roles:
        with open(folder / f"{name}_{role}.{suffix}", "wb") as file:
            soundfile.write(file, FAR if role == "far" else MIC, RATE, format=suffix)
    return folder / f"{name}_mic.{suffix}", folder / f"{name}_far.{suffix}"


def encode(path, samples, codec, **options):
    with av.open(str(path), "w", options=options) as container:
        track = container.add_stream(codec, 48000, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None], "fltp", "mono")
        frame.sample_rate = RATE
        container.mux([*track.encode(frame), *track.encode(None)])


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg"])
@pytest.mark.parametrize("role", ["mic", "near"])
def test_a_truncated_file_is_named_and_its_call_left_out(suffix, role, tmp_path):
    for name in "ab":
        write_call(tmp_path, name, suffix, ("mic", "far", "near"))
    (path := tmp_path / f"a_{role}.{suffix}").write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    found = find_calls(tmp_path)
    assert ([call.mic.stem for call in found.calls], [error.path for error in found.skipped]) == (["b_mic"], [path])


def test_a_killed_recorders_wav_is_read_to_its_end_from_any_start(tmp_path):
    path, _ = write_call(tmp_path)
    whole, raw = read_audio(path), bytearray(path.read_bytes())
    struct.pack_into("<I", raw, 4, 4036)
    struct.pack_into("<I", raw, 40, 4000)
    path.write_bytes(raw)
    assert check_audio(path) == 2
    assert np.array_equal(read_audio(path, 20000, 500), whole[20000:20500])


@pytest.mark.parametrize(("suffix", "codec", "options"), [("mp3", "mp3", {"write_xing": "0"}), ("m4a", "aac", {})])
def test_a_file_that_only_estimates_its_length_is_a_call_and_is_read_in_parts(suffix, codec, options, tmp_path):
    for role, samples in (("mic", MIC), ("far", FAR)):
        encode(tmp_path / f"c_{role}.{suffix}", samples, codec, **options)
    (call,) = find_calls(tmp_path).calls
    assert call.samples == pytest.approx(len(MIC), rel=0.1)
    assert agreement(call.read()[0][9100:12900], call.read(9000, 4000)[0][100:-100]) > 60


def test_every_command_finds_the_same_calls_and_each_once(tmp_path):
    write_call(tmp_path / "calls", roles=("mic", "far", "near", "echo"))
    write_call(tmp_path / "elsewhere", LATIN_1)
    (tmp_path / "calls" / "c_mic.npy").write_bytes(b"features")
    for name, target in (("latest", "."), ("a", "../elsewhere"), ("b", "../elsewhere")):
        (tmp_path / "calls" / name).symlink_to(target)
    (pairs, problems), found = find_pairs(tmp_path / "calls"), find_calls(tmp_path / "calls").with_splits()
    assert [pair.mic for pair in pairs] == [call.mic for call in found.calls]
    assert (len(pairs), problems, found.skipped) == (2, [], [])


def test_sweeps_are_no_calls_and_a_devices_calls_stay_in_one_split(tmp_path):
    for device in range(4):
        for scenario in ("sweep", "farend_singletalk", "farend_singletalk_with_movement", "doubletalk"):
            write_call(tmp_path, f"d{device}-x_{scenario}")
    found = find_calls(tmp_path).with_splits()
    assert (len(found.calls), found.sweeps) == (12, 4)
    assert len(found.of("valid")) == 3 and len({call.mic.name[:2] for call in found.of("valid")}) == 1


def test_names_that_are_not_utf_8_are_read_and_written(tmp_path):
    mic, far = write_call(folder := tmp_path / LATIN_1, LATIN_1)
    encode(tmp_path / "far.m4a", FAR, "aac")
    tiny("device", block=256).save(folder / "model")
    diffaec.cancel(mic, (tmp_path / "far.m4a").rename(far), folder / "out.wav", model=folder / "model")
    assert len(read_audio(folder / "out.wav")) == len(MIC)


def test_an_absurd_rate_or_count_of_channels_is_refused_at_once(tmp_path):
    soundfile.write(tmp_path / "slow.wav", MIC, 1)
    with pytest.raises(FileError, match="sample rate of 1 Hz"):
        read_audio(tmp_path / "slow.wav")
    (tmp_path / "a.raw").write_bytes(bytes(1000))
    with pytest.raises(FileError, match="1000000000 channels"):
        Track.open(tmp_path / "a.raw", raw=diffaec.recordings.Pcm(RATE, channels=10**9))


def test_threads_that_read_mp3_leave_standard_error_where_it_was(tmp_path):
    encode(tmp_path / "a.mp3", MIC[:4000], "mp3")
    before = os.fstat(2)
    threads = [threading.Thread(target=lambda: [read_audio(tmp_path / "a.mp3") for _ in range(40)]) for _ in range(4)]
    for act in (threading.Thread.start, threading.Thread.join):
        list(map(act, threads))
    assert os.path.samestat(before, os.fstat(2))


def test_a_closed_pipe_gives_no_traceback(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "diffaec", "cancel", *write_call(tmp_path), "-o", tmp_path / "out.wav", "--json"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True)
    os.close(writer)
    assert done.returncode == 1 and "Error" not in done.stderr


def test_cancel_takes_a_folder_of_training_calls(tmp_path, capsys):
    write_call(tmp_path / "calls", roles=("mic", "far", "near"))
    assert main(["cancel", str(tmp_path / "calls"), "-o", str(tmp_path / "out")]) == 0
    assert "c_near.wav: is a call's true talker" in capsys.readouterr().err
