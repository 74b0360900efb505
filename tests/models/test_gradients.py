import pytest
import torch

import diffaec
from tests.helpers import KINDS, RATE, call_with_path_change, demo_call, noisy_call, tiny


@pytest.mark.parametrize("name", ["paper", "default"])
@pytest.mark.parametrize("field", ["near", "error"])
def test_gradients_match_finite_differences(name, field):
    aec = diffaec.load(name).double()
    call = torch.stack([torch.tensor(signal[RATE:][:6000]) for signal in demo_call()]).double()
    # With dither: on the call's exact 16-bit values, the slopes to the left and to the right differ.
    mic, far = ((signal + 1e-6 * torch.randn_like(signal)).requires_grad_() for signal in call)

    def loss():
        return getattr(aec(mic, far), field).square().sum()

    loss().backward()
    for tensors in ([mic], [far], list(aec.parameters())):
        directions = [torch.randn_like(tensor) * tensor.detach().std() for tensor in tensors]
        slope = sum((tensor.grad * direction).sum() for tensor, direction in zip(tensors, directions, strict=True))
        values, size = [], 1e-8
        with torch.no_grad():
            for move in (size, -2 * size, size):
                for tensor, direction in zip(tensors, directions, strict=True):
                    tensor += move * direction
                values.append(loss())
        assert slope != 0
        assert slope.item() == pytest.approx((values[0] - values[1]).item() / (2 * size), rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("recompute_blocks", [0, 8])
def test_detached_the_filters_error_gives_the_weights_no_gradient(kind, recompute_blocks):
    aec, (mic, far) = tiny(kind), noisy_call(640)
    aec.recompute_blocks = recompute_blocks

    def gradients(detach):
        aec.detach_filter = detach
        loss = aec(mic.requires_grad_(), far).error.square().sum()
        aec.detach_filter = not detach  # what counts is the setting during forward
        return torch.autograd.grad(loss, list(aec.parameters()), materialize_grads=True)

    assert not any(gradient.any() for gradient in gradients(True))
    assert all(gradient.any() for gradient in gradients(False))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seconds"), [("paper", 16), ("default", 16)])
def test_gradients_stay_finite_over_a_call_with_a_silent_far_end(name, seconds):
    aec, part = diffaec.load(name), seconds * RATE // 16
    mic, far = (torch.tensor(signal[: seconds * RATE]) for signal in call_with_path_change())
    far[: 2 * part] = far[8 * part : 13 * part] = mic[10 * part : 12 * part] = 0
    out = aec(mic.requires_grad_(), far.requires_grad_())
    (out.near.square().sum() + out.error.square().sum()).backward()
    assert all(tensor.grad.isfinite().all() and tensor.grad.any() for tensor in (mic, far, *aec.parameters()))
