"""Calls with their true components, simulated or recorded. docs/training.md describes them.

A source of scenes is any function from `Dice` to `Scenes`.
"""

from diffaec.corpora.calls import find_calls
from diffaec.corpora.corpus import Corpus, Folders
from diffaec.scenes.device_scenes import DeviceScenes
from diffaec.scenes.mixing import Dice, Scenes
from diffaec.scenes.paper_scenes import PaperScenes, VariedPaperScenes
from diffaec.scenes.recorded_scenes import RecordedScenes
from diffaec.scenes.wild_scenes import WildScenes

__all__ = [
    "Corpus",
    "DeviceScenes",
    "Dice",
    "Folders",
    "PaperScenes",
    "RecordedScenes",
    "Scenes",
    "VariedPaperScenes",
    "WildScenes",
    "find_calls",
]
