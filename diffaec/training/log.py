"""What a run reports: curves for TensorBoard, if that is installed, and a line for each validation."""

import math
import sys
from importlib.util import find_spec
from pathlib import Path

from tqdm import tqdm

from diffaec.storage.files import writing
from diffaec.training.checkpoint import Progress


class Log:
    def __init__(self, out: Path, first_step: int, enabled: bool) -> None:
        self._writer = None
        with writing(out):
            out.mkdir(parents=True, exist_ok=True)
            if enabled and find_spec("tensorboard"):
                from torch.utils.tensorboard import SummaryWriter

                # Purging hides what a killed run logged after its last checkpoint.
                self._writer = SummaryWriter(str(out / "logs"), purge_step=first_step + 1)

    def _scalars(self, group: str, step: int, figures: dict[str, float]) -> None:
        if self._writer:
            for name, value in figures.items():
                self._writer.add_scalar(f"{group}/{name}", value, step)

    def step(self, progress: Progress, figures: dict[str, float]) -> None:
        self._scalars("train", progress.step, figures | {"skipped": progress.skipped})

    def validation(self, progress: Progress, scores: dict[str, float]) -> None:
        self._scalars("valid", progress.step, scores)
        figures = ", ".join(f"{name} {value:.4f}" for name, value in scores.items())
        tqdm.write(f"step {progress.step} ({progress.seconds / 60:.1f} min, {progress.skipped} skipped): {figures}")
        sys.stdout.flush()

    def verdict(self, progress: Progress) -> None:
        if not math.isfinite(progress.best_loss):
            raise ValueError("no validation gave a finite loss, so no model was written")
        if progress.start_loss is not None and progress.best_loss > progress.start_loss:
            losses = f"{progress.best_loss:.4f} against {progress.start_loss:.4f}"
            tqdm.write(f"warning: the trained model validates worse than the starting model: {losses}", sys.stderr)

    def close(self) -> None:
        if self._writer:
            self._writer.close()
