import pytest
import torch

from diffaec import DeviceConfig
from diffaec.dsp import delay, sidetone
from diffaec.dsp.framing import Stft
from tests.helpers import RATE, demo_call


@pytest.mark.parametrize("longest", [2, 6])
@pytest.mark.parametrize("milliseconds", [3, 8, 12, 24])
def test_a_copy_of_the_microphone_gets_no_credit_wherever_it_falls_between_two_blocks(milliseconds, longest):
    mic = torch.tensor(demo_call()[1][: 375 * 256])
    far, stft, credits = 0.5 * mic.roll(milliseconds * RATE // 1000), Stft(256), []
    state = delay.initial_delay(torch.zeros(()), 8, 256)
    reverse = sidetone.initial_reverse(DeviceConfig(), torch.zeros(()))
    for block, mic_spectrum, far_spectrum in zip(far.split(256), stft(mic), stft(far), strict=True):
        evidence, state = delay.listen(state, block, mic_spectrum, far_spectrum)
        evidence, reverse = sidetone.discredit(reverse, evidence, longest)
        credits.append(evidence.credit.item())
    assert max(credits[60:]) < 0.1
