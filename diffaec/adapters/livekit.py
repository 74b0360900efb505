"""An input filter for a LiveKit agent, with a tap on its output."""

from typing import Any

from livekit import rtc
from livekit.agents import AgentSession
from livekit.agents.voice import io

from diffaec.adapters.link import Link
from diffaec.errors import PathName

__all__ = ["EchoFilter"]


class _Tap(io.AudioOutput):
    def __init__(self, link: Link, output: io.AudioOutput) -> None:
        capabilities = io.AudioOutputCapabilities(pause=True)
        super().__init__(
            label="diffaec", capabilities=capabilities, next_in_chain=output, sample_rate=output.sample_rate
        )
        self._link = link

    async def capture_frame(self, frame: rtc.AudioFrame) -> None:
        await super().capture_frame(frame)
        self._link.play(bytes(frame.data), frame.sample_rate, frame.num_channels)
        await self.next_in_chain.capture_frame(frame)

    def flush(self) -> None:
        super().flush()
        self.next_in_chain.flush()

    def clear_buffer(self) -> None:
        self._link.clear()
        self.next_in_chain.clear_buffer()

    def pause(self) -> None:
        super().pause()
        self._link.is_paused = True

    def resume(self) -> None:
        super().resume()
        self._link.is_paused = False


class EchoFilter(io.AudioInput):
    """Removes the agent's own voice from a session's mono input. It puts itself and its tap into the session.

    Args:
        session: one that has its audio input and output, as after `await session.start(...)`.
        model: a shipped model's name, or a path.
        settings: further arguments of `diffaec.runtime.Stream`. Comfort noise is off unless you turn it on.
    """

    def __init__(self, session: AgentSession, model: PathName = "default", **settings: Any) -> None:
        if session.input.audio is None or session.output.audio is None:
            raise ValueError("the session has no audio input or output yet: start it first")
        super().__init__(label="diffaec", source=session.input.audio)
        self._link = Link(model, **settings)
        session.input.audio, session.output.audio = self, _Tap(self._link, session.output.audio)

    def stats(self) -> dict[str, Any]:
        """Those of its stream."""
        return self._link.stream.stats()

    async def __anext__(self) -> rtc.AudioFrame:
        frame = await super().__anext__()
        near = self._link.capture(bytes(frame.data), frame.sample_rate, frame.num_channels)
        return rtc.AudioFrame(near, frame.sample_rate, 1, frame.samples_per_channel)
