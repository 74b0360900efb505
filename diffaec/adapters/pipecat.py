"""An input filter for pipecat, with a tap on the transport's output."""

from typing import Any

from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
from pipecat.frames.frames import FilterControlFrame, FilterEnableFrame, OutputAudioRawFrame
from pipecat.transports.base_output import BaseOutputTransport

from diffaec.adapters.link import Link
from diffaec.errors import PathName

__all__ = ["EchoFilter"]


class EchoFilter(BaseAudioFilter):
    """Removes the bot's own voice from a transport's mono input. Give it as `audio_in_filter`, and call `tap`.

    Args:
        model: a shipped model's name, or a path.
        settings: further arguments of `diffaec.runtime.Stream`. Comfort noise is off unless you turn it on.
    """

    def __init__(self, model: PathName = "default", **settings: Any) -> None:
        self._link, self._rate, self._is_enabled = Link(model, **settings), 16000, True

    def tap(self, output: BaseOutputTransport) -> None:
        """Take the far end from `transport.output()`, just before each frame goes to the device.

        A processor in the pipeline would see the frames too early, before an interruption drops them, or too late.
        """
        write = output.write_audio_frame

        async def tapped(frame: OutputAudioRawFrame) -> bool:
            self._link.play(frame.audio, frame.sample_rate, frame.num_channels)
            return await write(frame)

        output.write_audio_frame = tapped

    def stats(self) -> dict[str, Any]:
        """Those of its stream."""
        return self._link.stream.stats()

    async def start(self, sample_rate: int) -> None:
        self._rate = sample_rate
        self._link.capture(b"", sample_rate)

    async def stop(self) -> None:
        self._link.stream.reset()

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._is_enabled = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        near = self._link.capture(audio, self._rate)  # also while it is disabled, to stay in step
        return near if self._is_enabled else audio
