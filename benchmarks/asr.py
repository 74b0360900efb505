"""What a speech recogniser makes of the output: the talker's words in double talk, the far end's when alone."""

import argparse
import csv
import re
from collections.abc import Callable
from pathlib import Path

import jiwer
import numpy as np
import torch

from benchmarks.shared.fault_cases import LEVEL
from benchmarks.shared.peers import aec3, systems, unprocessed
from benchmarks.shared.report import positive, print_table
from diffaec.audio.excerpts import read_audio
from diffaec.config import SAMPLE_RATE
from diffaec.corpora.corpus import Folders, Recordings, Rooms
from diffaec.errors import FileError
from diffaec.scenes import effects
from diffaec.scenes.mixing import Dice, convolve, delay, normalise, plain_excerpts
from diffaec.scenes.paper_scenes import T60_RANGE
from diffaec.storage.files import check_readable

SECONDS = 24
NOISE_DB, LOUD_NOISE_DB = -45, -10
LEAD = 3 * SAMPLE_RATE  # the far end starts this much earlier
RECOGNISER = "openai/whisper-base"


def read_transcripts(folder: Path, split: str) -> dict[Path, str]:
    """From `index.csv` with the columns `file` and `transcript`, or from LibriSpeech's own text files."""
    index = folder / "index.csv"
    found = {}
    if index.exists():
        check_readable(index)
        with open(index, newline="", encoding="utf-8-sig", errors="replace") as file:
            rows = csv.DictReader(file)
            if not {"file", "transcript"} <= set(rows.fieldnames or ()):
                raise FileError(index, "must be comma-separated UTF-8 with the columns file and transcript")
            found = {
                folder / row["file"]: row["transcript"]
                for row in rows
                if row["file"].startswith(split) and row["transcript"]
            }
    for listing in sorted(folder.glob(f"{split}*/**/*.trans.txt")):
        lines = (line.partition(" ") for line in listing.read_text().splitlines())
        found |= {listing.with_name(f"{name}.flac"): words for name, _, words in lines}
    if not found:
        raise FileError(folder, f"has no transcripts for the {split} split")
    return found


def passages(transcripts: dict[Path, str], count: int) -> tuple[torch.Tensor, list[str]]:
    """For each of `count` speakers, as many whole utterances as fit a call (speakers, time), and their words."""
    speakers: dict[str, tuple[np.ndarray, str]] = {}
    for path, words in transcripts.items():
        speaker = path.stem.split("-")[0]
        if speaker in speakers or len(speakers) < count:
            audio, text = speakers.get(speaker, (np.zeros(0, np.float32), ""))
            if len(longer := np.concatenate([audio, read_audio(path)])) <= SECONDS * SAMPLE_RATE - LEAD:
                speakers[speaker] = longer, f"{text} {words}"
    if len(speakers) < 2:
        raise ValueError("the benchmark needs transcribed speech of two speakers at least")
    audios = [
        np.pad(LEVEL * audio / audio.std(), (0, SECONDS * SAMPLE_RATE - len(audio))) for audio, _ in speakers.values()
    ]
    return torch.from_numpy(np.stack(audios)), [text for _, text in speakers.values()]


def plain_words(text: str) -> str:
    text = re.sub(r"\bmrs\b", "missus", re.sub(r"\bmr\b", "mister", text.lower()))
    return " ".join(re.sub(r"[^a-z0-9' ]", " ", text).split())


def _recogniser() -> Callable[[np.ndarray], list[str]]:
    from transformers import WhisperForConditionalGeneration, WhisperProcessor

    processor = WhisperProcessor.from_pretrained(RECOGNISER)
    model = WhisperForConditionalGeneration.from_pretrained(RECOGNISER)

    @torch.inference_mode()
    def transcribe(calls: np.ndarray) -> list[str]:
        features = processor(list(calls), sampling_rate=SAMPLE_RATE, return_tensors="pt").input_features
        # The limit cuts short the endless repetitions that Whisper falls into on noise.
        tokens = model.generate(features, language="en", task="transcribe", max_new_tokens=110)
        return [plain_words(text) for text in processor.batch_decode(tokens, skip_special_tokens=True)]

    return transcribe


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--model", nargs="+", default=["default"], metavar="NAME_OR_PATH")
    parser.add_argument("--calls", type=positive, default=16, help="one for each speaker")


def run(options: argparse.Namespace) -> None:
    folders = Folders.under(options.data)
    speech, texts = passages(read_transcripts(folders.speech, options.split), options.calls)
    said = [plain_words(text) for text in texts]
    near, far, played = speech.roll(LEAD, -1), speech.roll(1, 0), said[-1:] + said[:-1]

    dice = Dice([7], len(speech), speech.shape[-1])
    sound = torch.where(dice.chance(0.5), effects.saturate(dice, far), far)
    echo = convolve(sound, dice.responses(Rooms(folders.rooms, options.split).within(*T60_RANGE)))
    echo = LEVEL * normalise(delay(echo, dice.uniform(0.02, 0.2) * SAMPLE_RATE)) * dice.gain(-5, 5)
    alone = echo + LEVEL * 10 ** (NOISE_DB / 20) * dice.white()
    noise = torch.zeros_like(alone)
    if folders.noise:
        recordings = Recordings(folders.noise, "valid")  # which the test split lacks
        noise = normalise(plain_excerpts(dice, recordings, recordings.pick_by_length(dice.rng, dice.count)))
    mics = alone + near, alone + near + LEVEL * 10 ** (LOUD_NOISE_DB / 20) * noise, alone

    transcribe = _recogniser()
    rows = [["clean speech", f"{100 * jiwer.wer(said, transcribe(near.numpy())):.1f}", "", ""]]
    for name, system in (
        {"microphone": unprocessed, "WebRTC AEC3": aec3} | systems(options.model, False, options.device)
    ).items():
        *both, of_echo = (transcribe(system(mic.numpy(), far.numpy())) for mic in mics)
        errors = (f"{100 * jiwer.wer(said, heard):.1f}" for heard in both)
        rows.append([name, *errors, str(jiwer.process_words(played, of_echo).hits)])
    words = sum(len(text.split()) for text in said)
    print_table(
        [
            f"{len(said)} calls",
            "word errors in double talk, %",
            "with noise too, %",
            f"far-end words transcribed, of {words}",
        ],
        rows,
    )
