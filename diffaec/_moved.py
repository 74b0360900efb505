"""Module paths of earlier releases. Each still imports, and gives the objects from where they are now."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# From an old path to its new homes under `diffaec`.
MOVED = {
    "diffaec.audio_files": "audio.tracks audio.writing",
    "diffaec.band_postfilter": "networks.band_postfilter networks.observation dsp.bands",
    "diffaec.bin_refiner": "networks.bin_refiner",
    "diffaec.canceller": "models.canceller",
    "diffaec.ceiling": "dsp.ceiling",
    "diffaec.cleaning": "recordings.cleaning",
    "diffaec.clipping": "dsp.clipping",
    "diffaec.commands": "cli.cancel cli.demo cli.export cli.shared",
    "diffaec.control": "dsp.control",
    "diffaec.delay": "dsp.delay dsp.coherence",
    "diffaec.device_canceller": "models.device_canceller",
    "diffaec.drift": "dsp.drift",
    "diffaec.files": "storage.files",
    "diffaec.filter_layer": "models.filter_layer",
    "diffaec.framing": "dsp.framing",
    "diffaec.kalman": "dsp.kalman",
    "diffaec.layers": "networks.layers dsp.arithmetic",
    "diffaec.loudspeaker": "dsp.loudspeaker",
    "diffaec.model_file": "models.model_file storage.shipped",
    "diffaec.noise": "dsp.noise",
    "diffaec.offset": "recordings.offset",
    "diffaec.pairing": "audio.pairing",
    "diffaec.paper_canceller": "models.paper_canceller",
    "diffaec.plot": "recordings.plot",
    "diffaec.postfilter": "networks.postfilter",
    "diffaec.reading": "recordings.reading",
    "diffaec.recordings.containers": "audio.containers",
    "diffaec.recordings.pairing": "audio.pairing",
    "diffaec.recordings.pcm": "audio.pcm",
    "diffaec.recordings.tracks": "audio.tracks",
    "diffaec.recordings.writing": "audio.writing",
    "diffaec.replaceable": "dsp.replaceable",
    "diffaec.settings": "storage.settings",
    "diffaec.signals": "dsp.signals",
    "diffaec.states": "dsp.states",
    "diffaec.stream": "live.torch_engine",
    "diffaec.stream_base": "live.stream live.formats",
    "diffaec.tensor_file": "storage.tensor_file",
    "diffaec.timeline": "recordings.timeline",
    "diffaec.upper_band": "recordings.upper_band high_band",
    "train.checkpoint": "training.checkpoint",
    "train.corpus": "scenes.corpus",
    "train.device_scenes": "scenes.device_scenes",
    "train.effects": "scenes.effects",
    "train.feed": "training.feed",
    "train.hardware": "training.hardware",
    "train.log": "training.log",
    "train.loop": "training.loop",
    "train.losses": "losses",
    "train.mixing": "scenes.mixing",
    "train.objective": "training.objective",
    "train.own_processing": "scenes.own_processing",
    "train.paper_scenes": "scenes.paper_scenes",
    "train.recipe": "training.recipe",
    "train.soap": "training.soap",
    "train.start": "training.start",
    "train.validation": "training.validation",
}


class _Aliases(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        homes = [import_module(f"diffaec.{home}") for home in MOVED[module.__name__].split()]
        if len(homes) == 1:  # the very module, so that patching it under either name has the same effect
            sys.modules[module.__name__] = homes[0]
            return
        for home in reversed(homes):
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("__")})


sys.meta_path.insert(0, _Aliases())
