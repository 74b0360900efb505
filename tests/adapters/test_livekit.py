import asyncio
import time
from unittest.mock import Mock

import pytest

from tests.adapters.device import FAR_RATE, Device, as_bytes, voice

pytest.importorskip("livekit.agents")

from livekit import rtc  # noqa: E402
from livekit.agents import Agent, AgentSession  # noqa: E402
from livekit.agents.voice import io  # noqa: E402
from livekit.agents.voice.room_io._output import _ParticipantAudioOutput  # noqa: E402

import diffaec.adapters  # noqa: E402


class Microphone(io.AudioInput):
    def __init__(self):
        super().__init__(label="mock")
        self.frames = asyncio.Queue()

    async def __anext__(self):
        return await self.frames.get()


class Loudspeaker(io.AudioOutput):
    """With `drops` it pauses as a room's output does: a moment later, and losing the 0.2 s that come next."""

    def __init__(self, device, drops):
        super().__init__(label="mock", capabilities=io.AudioOutputCapabilities(pause=True), sample_rate=FAR_RATE)
        self.device, self.drops, self.has_reply = device, drops, asyncio.Event()
        self.run_start, self.steps_to_pause = 0.0, 0

    async def capture_frame(self, frame):
        await super().capture_frame(frame)
        if not self.device.buffer:
            self.on_playback_started(created_at=time.time())
        self.device.buffer += bytes(frame.data)

    def flush(self):
        super().flush()
        self.has_reply.set()

    def clear_buffer(self):
        self.device.buffer.clear()
        self.device.played = self.run_start = 0.0
        self.on_playback_finished(playback_position=0, interrupted=True)

    def pause(self):
        self.device.is_paused, self.steps_to_pause = not self.drops, 2 * self.drops

    def resume(self):
        self.device.is_paused = False

    def step(self):
        self.steps_to_pause -= 1
        if self.steps_to_pause == 0:
            self.on_playback_progressed(
                started_at=0, offset=self.run_start, duration=self.device.played - self.run_start
            )
            del self.device.buffer[: 2 * FAR_RATE // 5]
            self.device.played = self.run_start = self.device.played + 0.2
            self.device.is_paused = True


async def reply(seconds):
    for chunk in voice(0, seconds, FAR_RATE).reshape(-1, 2400):
        yield rtc.AudioFrame(as_bytes(chunk), FAR_RATE, 1, 2400)


async def converse(device, monkeypatch, drops=True, bypass=False):
    session, mic, heard = AgentSession(vad=None, turn_detection=None), Microphone(), asyncio.Queue()
    with pytest.raises(ValueError, match="start it first"):
        diffaec.adapters.livekit.EchoFilter(session)
    session.input.audio, session.output.audio = mic, (loudspeaker := Loudspeaker(device, drops))
    await session.start(Agent(instructions=""))
    monkeypatch.setattr(session._activity, "push_audio", lambda frame: heard.put_nowait(bytes(frame.data)))
    aec = diffaec.adapters.livekit.EchoFilter(session)
    if bypass:
        session.output.audio = loudspeaker
    await asyncio.sleep(0.1)
    for step in range(500):
        if step in (0, 330):
            loudspeaker.has_reply.clear()
            session.say("", audio=reply(10))
            await loudspeaker.has_reply.wait()
        elif step in (60, 200):
            session.output.audio.pause()
        elif step in (120, 230):
            session.output.audio.resume()
        elif step == 300:
            await session.interrupt()
        loudspeaker.step()
        mic.frames.put_nowait(rtc.AudioFrame(device.record(), device.rate, 1, device.rate // 50))
        device.hear(await heard.get(), aec.speech_probability)
    stats = aec.stats()
    await session.interrupt()
    await session.aclose()
    return stats


@pytest.mark.filterwarnings("error:the echo filter")
@pytest.mark.parametrize("drops", [True, False])
def test_an_agent_that_is_paused_and_interrupted_hears_the_talker_and_not_itself(monkeypatch, drops):
    stats = asyncio.run(asyncio.wait_for(converse(device := Device(24000), monkeypatch, drops), 120))
    device.check()
    assert stats["echo_found"] and stats["delay_ms"] == pytest.approx(63, abs=2) and not stats["skipped_ms"]


def test_a_filter_that_hears_no_playback_says_so(monkeypatch):
    with pytest.warns(UserWarning, match="past its tap"):
        asyncio.run(asyncio.wait_for(converse(Device(24000), monkeypatch, bypass=True), 120))


def test_a_rooms_output_has_the_frames_and_the_queue_that_the_filter_expects(monkeypatch):
    monkeypatch.setattr(rtc, "AudioSource", source := Mock())

    async def make():
        return _ParticipantAudioOutput(None, sample_rate=FAR_RATE, num_channels=1, track_publish_options=None)

    frames = asyncio.run(make())._audio_bstream.push(bytes(2 * FAR_RATE))
    assert max(frame.duration for frame in frames) == diffaec.adapters.livekit.ROOM_FRAME
    assert source.call_args.kwargs["queue_size_ms"] == 1000 * diffaec.adapters.livekit.ROOM_QUEUE
