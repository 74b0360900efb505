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

from tqdm import tqdm

from diffaec.errors import FileError
from diffaec.storage.download import download
from diffaec.storage.files import writing

OPENSLR = "https://www.openslr.org/resources"
WORK = ".fetching"  # hidden, so that no half-laid corpus is trained on


@dataclass(frozen=True)
class Archive:
    kind: str
    address: str  # under OPENSLR
    gigabytes: float
    credit: str
    places: dict[str, str]  # from a pattern of a member's name to its path, whose first two folders only it fills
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
    return Archive("speech", f"12/{subset}.tar.gz", gigabytes, credit, places, from_hours)


ARCHIVES = (
    _librispeech("dev-clean", 0.3),
    _librispeech("train-clean-100", 6.3),
    _librispeech("train-clean-360", 23, 460),
    _librispeech("train-other-500", 30, 960),
    Archive(
        "rir",
        "28/rirs_noises.zip",
        1.3,
        "Room Impulse Response and Noise Database (Ko, Peddinti, Povey, Seltzer, Khudanpur), Apache 2.0",
        {
            # The first ten responses of each of the 600 simulated rooms: all of them would take 4 GB of memory.
            r"RIRS_NOISES/simulated_rirs/(\w+)/(Room\d+)/(Room\d+-000(?:0\d|10)\.wav)": r"rir/\1-\2/\3",
            r"RIRS_NOISES/real_rirs_isotropic_noises/(([A-Za-z\d]+)_type\d_(?:air|rir)_[\w-]+\.wav)": r"rir/\2/\1",
        },
    ),
    Archive(
        "noise",
        "17/musan.tar.gz",
        11,
        "MUSAN (Snyder, Chen, Povey), CC BY 4.0; its recordings have their own free licences, listed in it",
        {
            r"musan/(noise|music)/[\w-]+/([\w-]+\.wav)": r"\1/\2",
            r"musan/(noise|music)/([\w-]+)/LICENSE": r"licences/musan-\1-\2.txt",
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
        for name, source in tqdm(_members(path), desc=f"unpacking {archive.name}", unit=" files", disable=None):
            if place := archive.place_of(name):
                (into / place).parent.mkdir(parents=True, exist_ok=True)
                with open(into / place, "wb") as target:
                    shutil.copyfileobj(source, target)
    except (tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, EOFError, zlib.error) as error:
        path.unlink()
        raise FileError(
            path, f"was damaged ({error}), and has been removed; the same command fetches it anew"
        ) from error
    if not into.is_dir():
        raise FileError(path, "holds none of the files that were expected in it")


def fetch(archive: Archive, folder: Path, mirror: str = OPENSLR) -> None:
    """Download an archive and lay it out, unless that has been done. Its files appear only once all are whole."""
    work, done = folder / WORK / f"{archive.name}.files", folder / "licences" / f"{archive.name}.txt"
    if done.exists():
        return
    with writing(folder):
        for parent in (work.parent, done.parent):
            parent.mkdir(parents=True, exist_ok=True)
        download(f"{mirror.rstrip('/')}/{archive.address}", path := work.with_name(archive.name))
        shutil.rmtree(work, ignore_errors=True)
        _unpack(archive, path, work)
        for entry in sorted(work.glob("*/*")):
            if not (target := folder / entry.relative_to(work)).exists():
                target.parent.mkdir(exist_ok=True)
                entry.rename(target)
        done.write_text(f"{archive.credit}\n{OPENSLR}/{archive.address}\n")
        shutil.rmtree(work)
        path.unlink()
