"""An input filter for a LiveKit agent, with a tap on its output."""

from typing import Any

from livekit import rtc
from livekit.agents import AgentSession
from livekit.agents.voice import io

from diffaec.adapters.link import Link, LinkedFilter
from diffaec.errors import PathName

__all__ = ["EchoFilter"]

# In seconds. After a pause, a room's output plays to the end of its frame. It then reports how far it has got, and
# drops the queue of its audio source.
ROOM_FRAME, ROOM_QUEUE = 0.05, 0.2
KEPT = 2.0  # of what has been played, since the output may turn out to be behind
BYPASSED = "the agent speaks past its tap; make the filter after any change of `session.output.audio`"


class _Tap(io.AudioOutput):
    """Keeps the stream's queue equal to what the output has yet to play."""

    def __init__(self, link: Link, output: io.AudioOutput) -> None:
        capabilities = io.AudioOutputCapabilities(pause=True)
        super().__init__(
            label="diffaec", capabilities=capabilities, next_in_chain=output, sample_rate=output.sample_rate
        )
        self._link, self._audio, self._rate, self._channels = link, bytearray(), 24000, 1
        # Places in the latest segment, in seconds: its end, that end when it was paused, and where it then goes on.
        self._end = self._end_at_pause = 0.0
        self._resumes_at: float | None = None
        self._is_flushed = True
        self.on("playback_progressed", self._on_progress)

    def _index(self, place: float) -> int:
        """In `_audio`, which ends with the segment."""
        return max(0, len(self._audio) - 2 * self._channels * round((self._end - place) * self._rate))

    def _queue(self, start: float, stop: float) -> None:
        self._link.clear()
        if audio := bytes(self._audio[self._index(start) : self._index(stop)]):
            self._link.play(audio, self._rate, self._channels)

    async def capture_frame(self, frame: rtc.AudioFrame) -> None:
        await super().capture_frame(frame)
        if self._is_flushed:
            self._resumes_at = None if self._resumes_at is None else self._resumes_at - self._end
            self._end = self._end_at_pause = 0.0
        self._is_flushed = False
        self._rate, self._channels, self._end = frame.sample_rate, frame.num_channels, self._end + frame.duration
        self._audio += bytes(frame.data)
        if self._resumes_at is None:
            self._link.play(bytes(frame.data), frame.sample_rate, frame.num_channels)
            del self._audio[: self._index(self._end - self._link.queued_seconds - KEPT)]
        await self.next_in_chain.capture_frame(frame)

    def flush(self) -> None:
        super().flush()
        self._is_flushed = True
        self.next_in_chain.flush()

    def clear_buffer(self) -> None:
        self._audio.clear()
        self._link.clear()
        self.next_in_chain.clear_buffer()

    def pause(self) -> None:
        if self._resumes_at is None:
            self._resumes_at, self._end_at_pause = self._end - self._link.queued_seconds, self._end
            self._queue(self._resumes_at, self._resumes_at + ROOM_FRAME)
        super().pause()

    def _on_progress(self, event: Any) -> None:
        if self._resumes_at is not None and self._end_at_pause:
            self._resumes_at = min(event.offset + event.duration + ROOM_QUEUE, self._end_at_pause)
            self._link.clear()

    def resume(self) -> None:
        if self._resumes_at is not None:
            self._queue(self._resumes_at, self._end)
            self._resumes_at = None
        super().resume()


class EchoFilter(LinkedFilter, io.AudioInput):
    """Removes the agent's own voice from a session's mono input. It puts itself and its tap into the session.

    Args:
        session: one that has its audio input and output, as after `await session.start(...)`.
        model: a shipped model's name, or a path.
        settings: further arguments of `diffaec.runtime.Stream`, such as `noise_reduction_db`. Comfort noise is off
            unless you turn it on.
    """

    def __init__(self, session: AgentSession, model: PathName = "default", **settings: Any) -> None:
        if session.input.audio is None or session.output.audio is None:
            raise ValueError("the session has no audio input or output yet: start it first")
        super().__init__(label="diffaec", source=session.input.audio)
        self._session, self._link = session, Link(model, **settings)
        self._tap = _Tap(self._link, session.output.audio)
        session.input.audio, session.output.audio = self, self._tap

    async def __anext__(self) -> rtc.AudioFrame:
        frame = await super().__anext__()
        output = self._session.output.audio
        while output is not None and output is not self._tap:
            output = output.next_in_chain
        self._link.watch(frame.duration, output is None and self._session.agent_state == "speaking", BYPASSED)
        near = self._link.capture(bytes(frame.data), frame.sample_rate, frame.num_channels)
        return rtc.AudioFrame(near, frame.sample_rate, 1, frame.samples_per_channel)
