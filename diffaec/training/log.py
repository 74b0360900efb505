"""What a run reports: curves for TensorBoard, if that is installed, and a line for each validation."""

import math
import sys
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from tqdm import tqdm

from diffaec.errors import FileError
from diffaec.progress import say
from diffaec.storage.files import writing
from diffaec.training.checkpoint import Progress


class Log:
    def __init__(self, out: Path, first_step: int, enabled: bool) -> None:
        self._writer, self._out = None, out
        self._audio = self._seconds = self._waited = 0.0  # since the last validation
        with writing(out):
            if enabled and find_spec("tensorboard"):
                from torch.utils.tensorboard import SummaryWriter

                # Purging hides what a killed run logged after its last checkpoint.
                self._writer = SummaryWriter(str(out / "logs"), purge_step=first_step + 1)

    def _scalars(self, group: str, step: int, figures: dict[str, float]) -> None:
        if self._writer:
            with writing(self._out / "logs"):
                for name, value in figures.items():
                    self._writer.add_scalar(f"{group}/{name}", value, step)

    def step(self, progress: Progress, figures: dict[str, float], audio: float, seconds: float, waited: float) -> None:
        """The step had so many seconds of `audio`, took `seconds`, and `waited` so many of them for its batch."""
        self._audio, self._seconds, self._waited = self._audio + audio, self._seconds + seconds, self._waited + waited
        pace = {"audio_seconds_per_second": audio / seconds, "waiting_share": waited / seconds}
        self._scalars("train", progress.step, figures | pace | {"skipped": progress.skipped})

    def validation(self, progress: Progress, scores: dict[str, float]) -> None:
        self._scalars("valid", progress.step, scores)
        figures = ", ".join(f"{name} {value:.4f}" for name, value in scores.items())
        if self._seconds:
            figures += f"; {self._audio / self._seconds:.1f} s of audio a second"
            figures += f", {self._waited / self._seconds:.0%} of the time waiting for data"
        self._audio = self._seconds = self._waited = 0.0
        tqdm.write(f"step {progress.step} ({progress.seconds / 60:.1f} min, {progress.skipped} skipped): {figures}")
        sys.stdout.flush()

    def verdict(self, progress: Progress) -> None:
        if not math.isfinite(progress.best_loss):
            raise FileError(self._out, "no validation gave a finite loss, so no model was written")
        for trouble in troubles(progress):
            say(f"warning: {self._out}: {trouble}")

    def close(self) -> None:
        if self._writer:
            with writing(self._out / "logs"):
                self._writer.close()


def troubles(progress: Progress) -> Iterator[str]:
    """What anyone who uses a run's result should know."""
    if progress.start_loss is not None and progress.best_loss > progress.start_loss:
        losses = f"{progress.best_loss:.4f} against {progress.start_loss:.4f}"
        yield f"the trained model validates worse than the starting model: {losses}"
    if progress.skipped:
        yield f"{progress.skipped} of {progress.step} steps were skipped, since they were not finite"
    if progress.unreached:
        yield f"in its first steps no gradient reached these trainable weights: {', '.join(progress.unreached)}"
