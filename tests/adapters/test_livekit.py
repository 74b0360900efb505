import asyncio

import pytest

from tests.adapters.device import FAR_RATE, Device, as_bytes, voice

pytest.importorskip("livekit.agents")

from livekit import rtc  # noqa: E402
from livekit.agents import Agent, AgentSession  # noqa: E402
from livekit.agents.voice import io  # noqa: E402

import diffaec.adapters  # noqa: E402


class Microphone(io.AudioInput):
    def __init__(self):
        super().__init__(label="mock")
        self.frames = asyncio.Queue()

    async def __anext__(self):
        return await self.frames.get()


class Loudspeaker(io.AudioOutput):
    def __init__(self, device):
        super().__init__(label="mock", capabilities=io.AudioOutputCapabilities(pause=True), sample_rate=FAR_RATE)
        self.device, self.has_reply = device, asyncio.Event()

    async def capture_frame(self, frame):
        await super().capture_frame(frame)
        self.device.buffer += bytes(frame.data)

    def flush(self):
        super().flush()
        self.has_reply.set()

    def clear_buffer(self):
        self.device.buffer = b""
        self.on_playback_finished(playback_position=0, interrupted=True)

    def pause(self):
        self.device.is_paused = True

    def resume(self):
        self.device.is_paused = False


async def reply(seconds):
    for chunk in voice(0, seconds, FAR_RATE).reshape(-1, 2400):
        yield rtc.AudioFrame(as_bytes(chunk), FAR_RATE, 1, 2400)


async def converse(device, monkeypatch):
    session, mic, loudspeaker, heard = (
        AgentSession(vad=None, turn_detection=None),
        Microphone(),
        Loudspeaker(device),
        asyncio.Queue(),
    )
    with pytest.raises(ValueError, match="start it first"):
        diffaec.adapters.livekit.EchoFilter(session)
    session.input.audio, session.output.audio = mic, loudspeaker
    await session.start(Agent(instructions=""))
    monkeypatch.setattr(session._activity, "push_audio", lambda frame: heard.put_nowait(bytes(frame.data)))
    aec, results = diffaec.adapters.livekit.EchoFilter(session), []
    await asyncio.sleep(0.1)
    for step in range(500):
        if step in (0, 330):
            loudspeaker.has_reply.clear()
            session.say("", audio=reply(10))
            await loudspeaker.has_reply.wait()
        elif step in (100, 220):
            (session.output.audio.pause if step == 100 else session.output.audio.resume)()
        elif step == 300:
            await session.interrupt()
        mic.frames.put_nowait(rtc.AudioFrame(device.record(), device.rate, 1, device.rate // 50))
        results.append(await heard.get())
    stats = aec.stats()
    await session.interrupt()
    await session.aclose()
    return results, stats


def test_an_agent_that_is_paused_and_interrupted_hears_the_talker_and_not_itself(monkeypatch):
    results, stats = asyncio.run(asyncio.wait_for(converse(device := Device(24000), monkeypatch), 120))
    device.check(results)
    assert stats["echo_found"] and stats["delay_ms"] == pytest.approx(63, abs=2) and not stats["skipped_ms"]
