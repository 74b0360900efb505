import asyncio
import importlib.util
import sys
import time
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from tests.adapters.device import FAR_RATE, Device, as_bytes, voice

pytest.importorskip("pipecat")
sys.modules["pyaudio"] = pyaudio = Mock()  # `sound_card` gives it a device
if not importlib.util.find_spec("pipecat_resampler"):  # pipecat imports it from 1.16 on, but needs it only to resample
    sys.modules["pipecat_resampler"] = Mock()

from pipecat.frames.frames import (  # noqa: E402
    EndFrame,
    InputAudioRawFrame,
    InterruptionFrame,
    TTSAudioRawFrame,
)
from pipecat.pipeline.pipeline import Pipeline  # noqa: E402
from pipecat.pipeline.worker import PipelineParams, PipelineWorker  # noqa: E402
from pipecat.processors.frame_processor import FrameProcessor  # noqa: E402
from pipecat.transports.base_output import BaseOutputTransport  # noqa: E402
from pipecat.transports.local.audio import LocalAudioTransport, LocalAudioTransportParams  # noqa: E402
from pipecat.workers.runner import WorkerRunner  # noqa: E402

import diffaec.adapters  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error:the echo filter", "ignore::DeprecationWarning")


def sound_card(device, seconds):
    """Its `write` blocks while more than so many seconds are left to play."""

    def write(audio):
        device.buffer += audio
        while card.is_full():
            time.sleep(0.0005)

    def open_stream(stream_callback=None, **_):
        card.callback = stream_callback or card.callback
        return Mock(write=write)

    card = SimpleNamespace(callback=None, write=write, is_on=True)
    card.is_full = lambda: card.is_on and len(device.buffer) > 2 * FAR_RATE * seconds
    pyaudio.PyAudio.return_value.open = open_stream
    return card


def own_output(params, card, answer):
    """In the style of the transports before 1.19."""

    class Loudspeaker(BaseOutputTransport):
        async def start(self, frame):
            await super().start(frame)
            await self.set_transport_ready(frame)

        async def write_audio_frame(self, frame):
            await asyncio.to_thread(card.write, frame.audio)
            return answer

    return Loudspeaker(params)


class Recogniser(FrameProcessor):
    def __init__(self):
        super().__init__()
        self.heard = asyncio.Queue()

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, InputAudioRawFrame):
            self.heard.put_nowait(frame.audio)
        await self.push_frame(frame, direction)


async def converse(device, aec, own=False, answer=True, card_seconds=0.1, steps=500):
    card, recogniser, started = sound_card(device, card_seconds), Recogniser(), asyncio.Event()
    params = LocalAudioTransportParams(audio_in_enabled=True, audio_out_enabled=True, audio_in_filter=aec)
    transport = LocalAudioTransport(params)
    aec.tap(output := own_output(params, card, answer) if own else transport.output())
    rates = PipelineParams(audio_in_sample_rate=device.rate, audio_out_sample_rate=FAR_RATE)
    task = PipelineWorker(Pipeline([transport.input(), recogniser, output]), params=rates)
    task.add_event_handler("on_pipeline_started", lambda *_: started.set())
    await (runner := WorkerRunner(handle_sigint=False)).add_workers(task)
    running = asyncio.create_task(runner.run())
    await started.wait()
    reply = as_bytes(voice(0, 10, FAR_RATE))
    for step in range(steps):
        if step in (0, 230):
            await task.queue_frame(TTSAudioRawFrame(reply, FAR_RATE, 1))
        elif step == 200:
            await task.queue_frame(InterruptionFrame())
            await asyncio.sleep(0.1)
        while not 200 <= step < 230 and not card.is_full():
            await asyncio.sleep(0.0005)
        card.callback(device.record(), device.rate // 50, None, 0)
        device.hear(await recogniser.heard.get(), aec.speech_probability)
    stats, card.is_on = aec.stats(), False
    await task.queue_frame(EndFrame())
    await running
    return stats


def run(*arguments, **options):
    return asyncio.run(asyncio.wait_for(converse(*arguments, **options), 120))


@pytest.mark.parametrize("own", [False, True], ids=["pipecat's local transport", "one that writes in the old style"])
def test_a_bot_that_is_interrupted_hears_the_talker_and_not_itself(own):
    stats = run(device := Device(16000), diffaec.adapters.pipecat.EchoFilter(), own)
    device.check()
    assert stats["echo_found"] and stats["latency_ms"] < 40


def test_a_sound_card_that_plays_a_frame_before_the_tap_has_it_gets_the_microphone_held():
    stats = run(device := Device(16000, delay=0.002), diffaec.adapters.pipecat.EchoFilter(), card_seconds=0.001)
    device.check(start=5)
    assert stats["echo_found"] and 40 < stats["latency_ms"] < 100


def test_a_filter_that_hears_no_playback_says_so():
    with pytest.warns(UserWarning, match="must return True"):
        run(Device(16000), diffaec.adapters.pipecat.EchoFilter(), own=True, answer=None, steps=150)
    with pytest.warns(UserWarning, match="call its `tap"):
        asyncio.run(diffaec.adapters.pipecat.EchoFilter().filter(bytes(6 * 16000)))


def test_the_noise_reduction_outlasts_a_change_of_rate():
    aec = diffaec.adapters.pipecat.EchoFilter(noise_reduction_db=6)
    assert aec.noise_reduction_db == 6
    aec.noise_reduction_db = 0
    asyncio.run(aec.start(48000))
    assert aec.noise_reduction_db == 0
