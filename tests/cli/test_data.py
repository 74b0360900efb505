"""`diffaec data`, against a server on loopback with small archives in the layouts of the real ones."""

import http.server
import io
import tarfile
import threading
import zipfile

import pytest
import soundfile

from diffaec.cli import main
from diffaec.scenes import Corpus, Folders
from tests.helpers import RATE, demo_call, room

MEASURED = {
    "train": "RWCP_type1_rir_circle_e1b_imp110",
    "valid": "RVB2014_type1_rir_largeroom1_far_angla",
    "test": "air_type1_air_binaural_meeting_1_1",
}


def audio(samples, kind):
    soundfile.write(file := io.BytesIO(), samples, RATE, format=kind)
    return file.getvalue()


def tar(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w:gz") as archive:
        for name, content in members.items():
            (member := tarfile.TarInfo(name)).size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def archives():
    voice, response = audio(demo_call()[1][:RATE], "FLAC"), audio(room(0), "WAV")
    found = {
        f"/12/{subset}.tar.gz": tar({f"LibriSpeech/{subset}/{n}/5/{n}-5-0000.flac": voice for n in speakers})
        for subset, speakers in (("dev-clean", (1, 2)), ("test-clean", (6,)), ("train-clean-100", (3, 4, 5)))
    }
    sounds = {
        f"musan/{kind}/free-sound/{kind}-{n}.wav": response for kind in ("noise", "music", "speech") for n in range(3)
    }
    sounds["musan/music/free-sound/music-3.wav"] = response
    sounds["musan/music/free-sound/ANNOTATIONS"] = b"music-0 pop N Y\nmusic-3 pop,rock Y Someone\n"
    found["/17/musan.tar.gz"] = tar(
        sounds | {"musan/noise/free-sound/LICENSE": b"free", "musan/noise/../../../out.wav": b"!"}
    )
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for number in range(4):
            for index in (1, 50):
                archive.writestr(
                    f"RIRS_NOISES/simulated_rirs/smallroom/Room00{number}/Room00{number}-{index:05}.wav", response
                )
        for name in (*MEASURED.values(), "RVB2014_type1_noise_largeroom1_1"):
            archive.writestr(f"RIRS_NOISES/real_rirs_isotropic_noises/{name}.wav", response)
    return found | {"/28/rirs_noises.zip": file.getvalue()}


@pytest.fixture
def server():
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            if self.path not in served.files:
                return self.send_error(404)
            start = int(self.headers.get("Range", "bytes=0-")[6:-1]) * served.knows_ranges
            served.starts.append(start)
            content = served.files[self.path][start:]
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content[: served.breaks_after])

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as served:
        served.files, served.starts, served.breaks_after, served.knows_ranges = archives(), [], None, True
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        yield served
        served.shutdown()


def fetch(server, folder, *more):
    return main(["data", str(folder), "--hours=100", f"--mirror=http://127.0.0.1:{server.server_port}", *more])


@pytest.fixture(autouse=True)
def without_a_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def test_it_lays_out_a_corpus_shows_the_licences_and_fetches_nothing_twice(server, tmp_path, capsys):
    assert fetch(server, tmp_path / "data") == fetch(server, tmp_path / "data") == 0
    assert len(server.starts) == 5 and "CC BY 4.0" in capsys.readouterr().out
    for split, speakers, rooms in (("train", 3, 3), ("valid", 2, 2), ("test", 1, 2)):
        corpus = Corpus(Folders.under(tmp_path / "data"), split)
        assert [len(part.groups) for part in (corpus.speech, corpus.rooms, corpus.noise)] == [speakers, rooms, 1]
        assert MEASURED[split] in [path.stem for group in corpus.rooms.groups for path in group]
    assert len(list((tmp_path / "data" / "rir").rglob("*.wav"))) == 7
    assert sorted(path.stem for path in (tmp_path / "data" / "music").iterdir()) == ["music-0", "music-1", "music-2"]
    assert not list(tmp_path.rglob("out.wav")) and not list(tmp_path.rglob("*.gz"))


@pytest.mark.parametrize("knows_ranges", [True, False])
def test_a_download_that_breaks_off_resumes(server, knows_ranges, tmp_path, capsys):
    server.breaks_after, server.knows_ranges = 5000, knows_ranges
    assert fetch(server, tmp_path, "--only", "rir") == 1
    assert "the same command" in capsys.readouterr().err and not (tmp_path / "rir").exists()
    server.breaks_after = None
    assert fetch(server, tmp_path, "--only", "rir") == 0
    assert server.starts == [0, 5000 * knows_ranges] and (tmp_path / "rir").is_dir()


@pytest.mark.parametrize("place", [100, -6])
def test_a_damaged_archive_lays_out_nothing_and_is_fetched_anew(server, place, tmp_path, capsys):
    whole = server.files["/17/musan.tar.gz"]
    server.files["/17/musan.tar.gz"] = whole[:place] + bytes([whole[place] ^ 255]) + whole[place + 1 :]
    assert fetch(server, tmp_path, "--only", "noise") == 1
    assert "was damaged" in capsys.readouterr().err and not (tmp_path / "noise").exists()
    server.files["/17/musan.tar.gz"] = whole
    assert fetch(server, tmp_path, "--only", "noise") == 0


def test_it_is_ready_only_when_the_files_are_there(server, tmp_path, capsys):
    assert fetch(server, tmp_path, "--only", "rir") == 0 and "Ready" not in capsys.readouterr().out
    (tmp_path / "speech" / "train-clean-100" / "3").mkdir(parents=True)
    for _ in range(2):
        assert fetch(server, tmp_path, "--only", "speech") == 0 and "Ready" in capsys.readouterr().out
        (tmp_path / "speech/train-clean-100/3/5/3-5-0000.flac").unlink()


def test_another_answer_than_the_archive_spoils_nothing(server, tmp_path, capsys):
    whole, server.breaks_after, server.knows_ranges = server.files[address := "/17/musan.tar.gz"], 5000, False
    assert fetch(server, tmp_path, "--only", "noise") == 1
    server.files[address], server.breaks_after = b"<html>Please log in</html>", None
    assert fetch(server, tmp_path, "--only", "noise") == 1 and "log in" in capsys.readouterr().err
    assert (tmp_path / ".fetching" / "musan.tar.gz.part").read_bytes() == whole[:5000]
    for content, code in ((tar({"other": b"!"}), 1), (whole, 0)):
        server.files[address] = content
        assert fetch(server, tmp_path, "--only", "noise") == code


def test_a_missing_archive_is_named_and_a_list_fetches_nothing(server, tmp_path, capsys):
    server.files.clear()
    assert fetch(server, tmp_path / "data", "--list") == 0 and not (tmp_path / "data").exists()
    assert fetch(server, tmp_path) == 1
    assert "dev-clean.tar.gz: cannot be fetched: 404" in capsys.readouterr().err
