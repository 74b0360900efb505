"""Which file is scored as which call's, in the layouts that people have."""

import shutil

import numpy as np
import pytest
import soundfile

from diffaec import FileError
from diffaec.cli import main
from diffaec.corpora.corpus import find_split
from diffaec.evaluation import score
from diffaec.scenes import find_calls
from diffaec.training import train
from tests.helpers import RATE, demo_call, speech, tiny

SAMPLES = 7000  # too few for the slow measures


def write(path, samples):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, RATE, "FLOAT")


def write_call(stem, number=0, roles=("mic", "far", "near")):
    far, near = demo_call()[1][RATE + 999 * number :][:SAMPLES], speech(number, 1)[:SAMPLES] / 2
    echo = np.pad(far, (40, 0))[:SAMPLES] / 2
    signals = {"mic": echo + near, "mic_c": echo + near, "near": near, "target": near, "nearend": near + echo / 9}
    for role in roles:
        write(stem.with_name(f"{stem.name}_{role}.wav"), signals.get(role, far))
    return echo, near


@pytest.mark.parametrize("latency", [0, 128, 900, -40])
def test_another_systems_latency_is_measured_removed_and_reported(latency, tmp_path, capsys):
    for number in range(2):
        echo, near = write_call(tmp_path / "calls" / str(number), number)
        result = np.pad(near + 0.03 * echo, 1000)[1000 - latency :][:SAMPLES]
        write(tmp_path / "theirs" / f"{number}_mic.wav", result)
    scores = score(tmp_path / "calls", {"theirs": tmp_path / "theirs"})
    assert scores.latency_ms == {"theirs": latency / 16}
    assert (f"{abs(latency) / 16:g} ms" in capsys.readouterr().err) == bool(latency)
    assert [row["erle_db"] for row in scores.rows] == pytest.approx([30.46] * 2, abs=0.01)


@pytest.mark.parametrize(
    ("fault", "words"),
    [("elsewhere", "no result"), ("copy", "no result"), ("long", "lasts 1.31 s"), ("two", "several results")],
)
def test_a_result_is_of_the_call_with_its_path_or_of_none(fault, words, tmp_path):
    calls, theirs = tmp_path / "calls", tmp_path / "theirs"
    write(theirs / "laptop/c_clean.wav", write_call(calls / "laptop/c")[1])
    near = write_call(calls / "phone/c", 1)[1]
    if fault == "copy":
        shutil.copytree(calls, theirs, dirs_exist_ok=True)
    for name in {"long": ["c_clean"], "two": ["c_clean", "c_mic"]}.get(fault, []):
        write(theirs / "phone" / f"{name}.wav", near.repeat(3))
    scores = score(calls, {"theirs": theirs})
    assert [(row["mic"], row["erle_db"]) for row in scores.rows] == [(str(calls / "laptop/c_mic.wav"), 60)]
    assert words in str(*scores.skipped)
    assert not score(calls, {"the microphones": calls}).rows


def test_a_folder_of_outputs_may_have_a_models_name(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "default/c_clean.wav", write_call(tmp_path / "calls/c")[1])
    assert main(["score", "calls", "--model", "default", "--outputs", "default"]) == 0
    assert "| default | default/ |" in capsys.readouterr().out


def test_a_stereo_far_end_is_read_as_cancel_reads_it(tmp_path):
    far, seen = demo_call()[1][RATE:][:SAMPLES], []
    for name, channels in (("a", [0 * far, far]), ("b", [far, -far])):
        write_call(tmp_path / name)
        write(tmp_path / f"{name}_far.wav", np.stack(channels, 1))
    score(tmp_path, {"mine": lambda mic, far: seen.append(far) or mic})
    trained_on = [call.read()[1] for call in find_calls(tmp_path).calls]
    assert np.allclose(np.abs([*seen, *trained_on]), np.abs(far), atol=1e-6)


@pytest.mark.slow
def test_a_device_model_cancels_both_channels(default, tmp_path):
    left, right = speech(1, 5), speech(2, 5)
    mic = np.pad(left, (300, 0))[: len(left)] / 2 + np.pad(right, (420, 0))[: len(left)] / 3
    write(tmp_path / "c_mic.wav", mic), write(tmp_path / "c_far.wav", np.stack([left, right], 1))
    write(tmp_path / "c_near.wav", 0 * mic), write(tmp_path / "c_echo.wav", mic)
    by_name, module = score(tmp_path, {"name": "default", "module": default}).rows
    assert by_name["filter_erle_db"] == pytest.approx(module["filter_erle_db"]) and module["filter_erle_db"] > 6
    (tmp_path / "c_echo.wav").unlink()
    assert score(tmp_path).rows[0]["erle_db"] == pytest.approx(module["erle_db"], abs=1)


def test_files_of_unequal_length_are_named_and_a_cut_truth_is_not_scored(tmp_path, capsys):
    for name, role in (("a", "far"), ("b", "near")):
        write(tmp_path / f"{name}_{role}.wav", write_call(tmp_path / name)[1][:2000])
    assert [row["mic"] for row in score(tmp_path, {"none": None}).rows] == [str(tmp_path / "a_mic.wav")]
    said = capsys.readouterr().err
    assert "a_far.wav: is shorter" in said and "b_near.wav: is shorter" in said


def test_the_challenges_later_layouts_are_found(tmp_path):
    write_call(tmp_path / "f00000", roles=("mic", "farend", "echo", "nearend", "target"))
    write_call(tmp_path / "x_doubletalk", roles=("mic_c", "lpb", "enrl"))
    found = find_calls(tmp_path)
    assert [(call.mic.stem, call.far.stem, call.near and call.near.stem) for call in found.calls] == [
        ("f00000_mic", "f00000_farend", "f00000_target"),
        ("x_doubletalk_mic_c", "x_doubletalk_lpb", None),
    ]
    assert not found.skipped and main(["cancel", str(tmp_path), "-o", str(tmp_path / "out")]) == 0
    assert {path.stem for path in (tmp_path / "out").iterdir()} == {"f00000_clean", "x_doubletalk_clean"}


def test_cancel_keeps_a_clean_reference_beside_a_call(tmp_path):
    write(path := tmp_path / "c_clean.wav", write_call(tmp_path / "c")[1])
    before = path.read_bytes()
    assert main(["cancel", str(tmp_path), "-o", str(tmp_path)]) == 1 and path.read_bytes() == before


def test_a_call_that_a_model_was_trained_on_is_not_scored_unless_that_is_asked_for(tmp_path, capsys):
    for number in range(3):
        write_call(tmp_path / "calls" / str(number), number)
    train(tiny("paper", block=256), tmp_path / "calls", tmp_path, steps=1, batch=1, chunk_blocks=4, valid_scenes=1)
    moved, model = (tmp_path / "calls").rename(tmp_path / "moved"), {"mine": tmp_path / "model.safetensors"}
    assert [row["mic"] for row in score(moved, model).rows] == [
        row["mic"] for row in score(moved, model, split="valid").rows
    ]
    assert "and 1 more: a model was trained on this call" in capsys.readouterr().err
    assert len(score(moved, model, split="train").rows) == 2


def test_a_model_file_with_nan_or_padding_is_refused(tmp_path, capsys):
    write_call(tmp_path / "calls/c")
    (aec := tiny("paper")).save(tmp_path / "padded")
    with open(tmp_path / "padded", "ab") as file:
        file.write(bytes(64))
    next(aec.parameters()).data.fill_(np.nan)
    aec.save(tmp_path / "nan")
    for name, words in (("nan", "NaN"), ("padded", "goes on after its last tensor")):
        assert main(["score", str(tmp_path / "calls"), "--model", str(tmp_path / name)]) == 1
        assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("folders", "expected"),
    [
        ("rain train wind", "- - -"),
        ("dev1 dev2", "- -"),
        ("dev1 laptop hearing_test", "- - -"),
        ("animals/dog vehicles/train", "- -"),
        ("train-clean-100", "train"),
        ("train/a_test train/b dev1", "train train valid"),
        ("my_train my_valid more", "train valid -"),
        ("real test_set blind_test_set", "- test test"),
        ("a/train a/test b/train b/val", "train test train valid"),
    ],
)
def test_a_folder_is_a_split_only_if_its_siblings_agree(folders, expected, tmp_path):
    for folder in folders.split():
        write_call(tmp_path / folder / "c")
    found = {call.mic.parent: call.split or "-" for call in find_calls(tmp_path).calls}
    assert [found[tmp_path / folder] for folder in folders.split()] == expected.split()


def test_a_corpus_hides_no_files_behind_a_splits_name(tmp_path):
    for folder in ("noise/rain", "noise/train", "noise/wind", "speech/train", "speech/valid", "speech/more"):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "one.wav").touch()
    groups = [find_split(tmp_path / "noise", split) for split in ("train", "valid", "test")]
    assert sorted(group[0].parent.name for (group,) in groups) == ["rain", "train", "wind"]
    assert find_split(tmp_path / "speech", "train", skipped := list[FileError]()) == [
        [tmp_path / "speech/train/one.wav"]
    ]
    assert [error.path.parent.name for error in skipped] == ["more"]
