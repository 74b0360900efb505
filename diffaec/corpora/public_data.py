"""Public corpora on OpenSLR, and where each of their files goes in a data folder."""

import gzip
import re
import shutil
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from diffaec.audio.finding import is_named_as_audio, walk
from diffaec.errors import FileError
from diffaec.progress import shown
from diffaec.storage.download import download
from diffaec.storage.files import writing

OPENSLR = "https://www.openslr.org/resources"
WORK = ".fetching"  # hidden, so that no half-laid corpus is trained on
SIGNATURES = {".gz": b"\x1f\x8b", ".zip": b"PK"}


@dataclass(frozen=True)
class Archive:
    kind: str
    address: str  # under OPENSLR
    gigabytes: float
    credit: str
    folders: tuple[str, ...]  # that it puts audio into
    places: dict[str, str]  # from a pattern of a member's name to its path; the first that fits counts
    from_hours: int = 0  # of speech that must be asked for

    @property
    def name(self) -> str:
        return PurePosixPath(self.address).name

    def place_of(self, member: str) -> Path | None:
        """No pattern matches a name that could lead out of the folder."""
        found = (
            match.expand(place) for pattern, place in self.places.items() if (match := re.fullmatch(pattern, member))
        )
        return next(map(Path, found), None)


def _librispeech(subset: str, gigabytes: float, from_hours: int = 0) -> Archive:
    places = {rf"LibriSpeech/{subset}/(\d+/\d+/[\d-]+\.flac)": rf"speech/{subset}/\1"}
    credit = "LibriSpeech (Panayotov, Chen, Povey, Khudanpur), CC BY 4.0"
    return Archive("speech", f"12/{subset}.tar.gz", gigabytes, credit, (f"speech/{subset}",), places, from_hours)


def _rooms(split: str, simulated: str, measured: str) -> dict[str, str]:
    """The first ten responses of each simulated room: all of them would take 4 GB of memory."""
    return {
        rf"RIRS_NOISES/simulated_rirs/(\w+)/({simulated})/(Room\d+-000(?:0\d|10)\.wav)": rf"rir/{split}/\1-\2/\3",
        rf"RIRS_NOISES/real_rirs_isotropic_noises/(?=(?:{measured}))(([A-Za-z\d]+)_type\d_(?:air|rir)_[\w-]+\.wav)": (
            rf"rir/{split}/\2/\1"
        ),
    }


ARCHIVES = (
    _librispeech("dev-clean", 0.3),
    _librispeech("test-clean", 0.3),
    _librispeech("train-clean-100", 6.3),
    _librispeech("train-clean-360", 23, 460),
    _librispeech("train-other-500", 30, 960),
    Archive(
        "rir",
        "28/rirs_noises.zip",
        1.3,
        "Room Impulse Response and Noise Database (Ko, Peddinti, Povey, Seltzer, Khudanpur), Apache 2.0",
        ("rir",),
        _rooms("valid", "Room001", r"RVB2014_type1_rir_\w+room1_|air_\w+_office")
        | _rooms("test", "Room002", r"RVB2014_type1_rir_\w+room2_|air_\w+_meeting")
        | _rooms("train", r"Room\d+", ""),
    ),
    Archive(
        "noise",
        "17/musan.tar.gz",
        11,
        "MUSAN (Snyder, Chen, Povey), CC BY 4.0; its recordings have their own free licences, listed in it",
        ("noise", "music"),
        {
            r"musan/(noise|music)/[\w-]+/([\w-]+\.wav)": r"\1/\2",
            r"musan/(noise|music)/([\w-]+)/LICENSE": r"licences/musan-\1-\2.txt",
            r"musan/music/([\w-]+)/ANNOTATIONS": r"licences/musan-music-\1.annotations",
        },
    ),
)


def _members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            yield from ((name, archive.open(name)) for name in archive.namelist())
        return
    with gzip.open(path) as stream, tarfile.open(fileobj=stream, mode="r|") as tar:
        yield from ((member.name, file) for member in tar if member.isfile() and (file := tar.extractfile(member)))
        while stream.read(1 << 20):  # gzip compares its checksum only at the very end
            pass


def _unpack(archive: Archive, path: Path, into: Path) -> None:
    try:
        for name, source in shown(_members(path), f"unpacking {archive.name}", "file"):
            if place := archive.place_of(name):
                (into / place).parent.mkdir(parents=True, exist_ok=True)
                with open(into / place, "wb") as target:
                    shutil.copyfileobj(source, target)
    except (tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, EOFError, zlib.error) as error:
        path.unlink()
        raise FileError(
            path, f"was damaged ({error}), and has been removed; the same command fetches it anew"
        ) from error
    _leave_out_vocals(into)
    if not _has_audio(archive, into):
        path.unlink()
        raise FileError(path, "did not hold the files that were expected in it, and has been removed")


def _leave_out_vocals(folder: Path) -> None:
    """A singer in the noise would teach a model to remove a voice. MUSAN lists each piece, its genres, and Y or N."""
    for annotations in folder.glob("licences/*.annotations"):
        for name in re.findall(r"^([\w-]+)[ \t]+\S+[ \t]+Y\b", annotations.read_text("utf-8", "replace"), re.M):
            (folder / "music" / f"{name}.wav").unlink(missing_ok=True)


def _has_audio(archive: Archive, folder: Path) -> bool:
    return all(any(map(is_named_as_audio, walk(folder / each))) for each in archive.folders)


def fetch(archive: Archive, folder: Path, mirror: str = OPENSLR) -> None:
    """Download an archive and lay it out, unless its files are there. They appear only once all are whole."""
    work, listing = (folder / WORK / f"{archive.name}.{suffix}" for suffix in ("files", "list"))
    done = folder / "licences" / f"{archive.name}.txt"
    with writing(folder):
        laid = listing.read_text("utf-8").splitlines() if listing.exists() else []
        if done.exists() and _has_audio(archive, folder) and all((folder / name).exists() for name in laid):
            return
        for parent in (work.parent, done.parent):
            parent.mkdir(parents=True, exist_ok=True)
        path = work.with_name(archive.name)
        download(f"{mirror.rstrip('/')}/{archive.address}", path, SIGNATURES[path.suffix])
        shutil.rmtree(work, ignore_errors=True)
        _unpack(archive, path, work)
        laid = [file.relative_to(work).as_posix() for file in walk(work)]
        listing.write_text("".join(f"{name}\n" for name in laid), "utf-8")
        for name in laid:
            if not (folder / name).exists():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(work / name, folder / name)
        done.write_text(f"{archive.credit}\n{OPENSLR}/{archive.address}\n")
        shutil.rmtree(work)
        path.unlink()
