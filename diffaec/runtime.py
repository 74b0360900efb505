"""Live calls without torch. docs/live.md describes them."""

from diffaec.errors import PathName
from diffaec.live.choice import open_engine
from diffaec.live.settings import QUEUE_SECONDS
from diffaec.live.stream import StreamBase

__all__ = ["Stream"]


class Stream(StreamBase):
    """A live call, or a batch of them, on the fastest engine that can run the model.

    Args:
        path: a shipped model's name, a model file, or a file that `diffaec export` wrote.
        threads: for ONNX Runtime.
        sample_rate: of the microphone and the result, from 8000 to 96000 Hz.
        far_rate: of the far end, if that has another.
        far_channels: 2 for a stereo far end, whose chunks are (time, 2) or interleaved bytes. By default the model's.
        hold_ms: holds the microphone back by just so much, which fixes the latency. By default a single call is held
            only if its far end turns out to arrive after its echo.
        noise_reduction_db: the most by which the room is lowered; 0 removes only the echo. By default the model's.
        output: "linear" gives the linear filter's error in place of the result, as a beamformer needs it.
        comfort_noise: false gives silence in its place, as a recogniser prefers, with a model that has any.
        queue_seconds: the most that `play` holds.
        engine: "native" or "torch", to insist on one for a model file.

    Attributes:
        engine: the one that runs: "native", "onnx" or "torch".
    """

    def __init__(
        self,
        path: PathName = "default",
        threads: int = 1,
        *,
        sample_rate: int = 16000,
        far_rate: int | None = None,
        far_channels: int | None = None,
        hold_ms: float | None = None,
        noise_reduction_db: float | None = None,
        output: str = "near",
        comfort_noise: bool = True,
        queue_seconds: float = QUEUE_SECONDS,
        engine: str | None = None,
    ) -> None:
        opened = open_engine(path, comfort_noise, engine, threads)
        super().__init__(
            opened, sample_rate, hold_ms, queue_seconds, far_rate, far_channels, noise_reduction_db, output
        )
