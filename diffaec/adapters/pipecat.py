"""An input filter for pipecat, with a tap on the transport's output."""

from typing import Any

from pipecat.audio.filters.base_audio_filter import BaseAudioFilter
from pipecat.frames.frames import (
    BotStartedSpeakingFrame,
    FilterControlFrame,
    FilterEnableFrame,
    Frame,
    OutputAudioRawFrame,
)
from pipecat.transports.base_output import BaseOutputTransport

from diffaec.adapters.link import Link, LinkedFilter
from diffaec.errors import PathName

__all__ = ["EchoFilter"]

NO_TAP = "call its `tap(transport.output())`"
NOT_WRITTEN = "the bot speaks, but the transport passes no audio on; its write method must return True"


class EchoFilter(LinkedFilter, BaseAudioFilter):
    """Removes the bot's own voice from a transport's mono input. Give it as `audio_in_filter`, and call `tap`.

    Args:
        model: a shipped model's name, or a path.
        settings: further arguments of `diffaec.runtime.Stream`, such as `noise_reduction_db`. Comfort noise is off
            unless you turn it on.
    """

    def __init__(self, model: PathName = "default", **settings: Any) -> None:
        self._link, self._rate, self._is_enabled = Link(model, **settings), 16000, True
        self._problem = NO_TAP  # why no playback arrives, while none does

    def tap(self, output: BaseOutputTransport) -> None:
        """Take the far end from `transport.output()`, which passes each frame on once it has written it."""
        output.add_event_handler("on_before_push_frame", self._on_push)
        self._problem = ""

    async def _on_push(self, _: BaseOutputTransport, frame: Frame) -> None:
        if isinstance(frame, OutputAudioRawFrame):
            self._link.play(frame.audio, frame.sample_rate, frame.num_channels)
            self._problem = ""
        elif isinstance(frame, BotStartedSpeakingFrame):
            self._problem = NOT_WRITTEN

    async def start(self, sample_rate: int) -> None:
        self._rate = sample_rate
        self._link.capture(b"", sample_rate)

    async def stop(self) -> None:
        self._link.stream.reset()

    async def process_frame(self, frame: FilterControlFrame) -> None:
        if isinstance(frame, FilterEnableFrame):
            self._is_enabled = frame.enable

    async def filter(self, audio: bytes) -> bytes:
        self._link.watch(len(audio) / (2 * self._rate), bool(self._problem), self._problem)
        near = self._link.capture(audio, self._rate)  # also while it is disabled, to stay in step
        return near if self._is_enabled else audio
