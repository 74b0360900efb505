import asyncio

import pytest

from tests.adapters.device import FAR_RATE, Device, as_bytes, voice

pytest.importorskip("pipecat")

from pipecat.frames.frames import (  # noqa: E402
    EndFrame,
    InputAudioRawFrame,
    InterruptionFrame,
    TTSAudioRawFrame,
)
from pipecat.pipeline.pipeline import Pipeline  # noqa: E402
from pipecat.pipeline.worker import PipelineParams, PipelineWorker  # noqa: E402
from pipecat.processors.frame_processor import FrameProcessor  # noqa: E402
from pipecat.transports.base_input import BaseInputTransport  # noqa: E402
from pipecat.transports.base_output import BaseOutputTransport  # noqa: E402
from pipecat.transports.base_transport import TransportParams  # noqa: E402
from pipecat.workers.runner import WorkerRunner  # noqa: E402

import diffaec.adapters  # noqa: E402


class Microphone(BaseInputTransport):
    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)


class Loudspeaker(BaseOutputTransport):
    def __init__(self, params, device):
        super().__init__(params)
        self.device, self.is_ready = device, asyncio.Event()

    async def start(self, frame):
        await super().start(frame)
        await self.set_transport_ready(frame)
        self.is_ready.set()

    async def write_audio_frame(self, frame):
        self.device.buffer += frame.audio
        while len(self.device.buffer) > FAR_RATE // 5 and len(self.device.recorded) < 500:  # it holds 0.1 s
            await asyncio.sleep(0)
        return True


class Recogniser(FrameProcessor):
    def __init__(self):
        super().__init__()
        self.heard = asyncio.Queue()

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, InputAudioRawFrame):
            self.heard.put_nowait(frame.audio)
        await self.push_frame(frame, direction)


async def converse(device):
    aec = diffaec.adapters.pipecat.EchoFilter()
    params = TransportParams(audio_in_enabled=True, audio_out_enabled=True, audio_in_filter=aec)
    mic, recogniser, loudspeaker = Microphone(params), Recogniser(), Loudspeaker(params, device)
    aec.tap(loudspeaker)
    rates = PipelineParams(audio_in_sample_rate=device.rate, audio_out_sample_rate=FAR_RATE)
    task = PipelineWorker(Pipeline([mic, recogniser, loudspeaker]), params=rates)
    await (runner := WorkerRunner(handle_sigint=False)).add_workers(task)
    running, results = asyncio.create_task(runner.run()), []
    await loudspeaker.is_ready.wait()
    events = {
        0: TTSAudioRawFrame(as_bytes(voice(0, 10, FAR_RATE)), FAR_RATE, 1),
        200: InterruptionFrame(),
        230: TTSAudioRawFrame(as_bytes(voice(0, 5, 22050)), 22050, 1),  # which the transport resamples
    }
    for step in range(500):
        if step in events:
            await task.queue_frame(events[step])
            await asyncio.sleep(0.1)
        await mic.push_audio_frame(InputAudioRawFrame(device.record(), device.rate, 1))
        results.append(await recogniser.heard.get())
        await asyncio.sleep(0.001)
    stats = aec.stats()
    await task.queue_frame(EndFrame())
    await running
    return results, stats


def test_a_bot_that_is_interrupted_hears_the_talker_and_not_itself():
    results, stats = asyncio.run(asyncio.wait_for(converse(device := Device(16000)), 120))
    device.check(results)
    assert stats["echo_found"] and stats["delay_ms"] == pytest.approx(63, abs=21)
