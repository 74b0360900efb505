"""Calls with their true components, simulated or recorded. docs/scenes.md describes them.

A source of scenes is any function from `Dice` to `Scenes`.
"""

from diffaec.corpora.calls import find_calls
from diffaec.corpora.corpus import Corpus, Folders
from diffaec.scenes.device_scenes import DeviceScenes, HardScenes, WildScenes
from diffaec.scenes.mixing import Dice, Scenes
from diffaec.scenes.paper_scenes import PaperScenes, VariedPaperScenes
from diffaec.scenes.recorded_scenes import RecordedScenes

__all__ = [
    "Corpus",
    "DeviceScenes",
    "Dice",
    "Folders",
    "HardScenes",
    "PaperScenes",
    "RecordedScenes",
    "Scenes",
    "VariedPaperScenes",
    "WildScenes",
    "find_calls",
]
