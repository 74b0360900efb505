"""What a run reports: curves for TensorBoard, and a line for each validation."""

from pathlib import Path

from tqdm import tqdm

from diffaec.errors import FileError
from diffaec.training.checkpoint import Progress


class Log:
    def __init__(self, out: Path, first_step: int, enabled: bool) -> None:
        from torch.utils.tensorboard import SummaryWriter

        try:
            # Purging hides what a killed run logged after its last checkpoint.
            self._writer = SummaryWriter(str(out / "logs"), purge_step=first_step + 1) if enabled else None
        except OSError as error:
            raise FileError(out, f"cannot be written: {error.strerror}") from error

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

    def close(self) -> None:
        if self._writer:
            self._writer.close()
