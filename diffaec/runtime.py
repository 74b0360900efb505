"""Live calls without torch. docs/live.md describes them."""

from diffaec.errors import PathName
from diffaec.live.choice import open_engine
from diffaec.live.onnx_engine import EXPORT_FILE as EXPORT_FILE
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
        hold_ms: holds the microphone back, for a far end that arrives after its echo.
        comfort_noise: false gives silence where all is removed, as a recogniser prefers.
        queue_seconds: the most that `play` holds.
        engine: "native" or "torch", to insist on one for a model file.

    Attributes:
        latency: by how many samples the result is later than the microphone.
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
        hold_ms: float = 0,
        comfort_noise: bool = True,
        queue_seconds: float = QUEUE_SECONDS,
        engine: str | None = None,
    ) -> None:
        opened = open_engine(path, comfort_noise, engine, threads)
        super().__init__(opened, sample_rate, hold_ms, queue_seconds, far_rate, far_channels)
