"""Cleaning recorded calls: reading, pairing, aligning, writing and reporting. Needs no torch."""

from diffaec.audio.pcm import Pcm
from diffaec.recordings.job import cancel
from diffaec.recordings.report import Report

__all__ = ["Pcm", "Report", "cancel"]
