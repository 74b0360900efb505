"""Putting a user's stepping network into a trained canceller, and checking it there."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from diffaec.dsp import states
from diffaec.models.canceller import Canceller
from diffaec.models.device_canceller import DeviceCanceller
from diffaec.models.own_parts import SWITCHES, copy_of, probe_call

TOLERANCE = 1e-3  # of a difference's norm over the signal's


def with_network(
    aec: Canceller, network: nn.Module | None = None, *, postfilter: nn.Module | None = None
) -> DeviceCanceller:
    """A new device canceller with your `network` or mask `postfilter`, and all else that `aec` has learnt."""
    if type(aec) is not DeviceCanceller or (network is None and postfilter is None):
        raise TypeError("expected a DeviceCanceller and a network; in any other canceller, assign to aec.postfilter")
    changed = DeviceCanceller(aec.config, postfilter, network).to(aec.stft.window)
    learnt = {name: tensor for name, tensor in aec.state_dict().items() if not name.startswith("postfilter.")}
    changed.load_state_dict(learnt, strict=False)
    for name in (*SWITCHES, *["noise_reduction_db"] * (changed.noise_reduction_db is not None)):
        setattr(changed, name, getattr(aec, name))
    return changed


class NetworkCheck(NamedTuple):
    agrees: bool
    causal: bool


def _are_close(expected: Any, found: Any) -> bool:
    expected, found = states.leaves(expected), states.leaves(found)
    return [x.shape for x in expected] == [x.shape for x in found] and all(
        (a - b).norm() <= TOLERANCE * a.norm() for a, b in zip(expected, found, strict=True)
    )


def _joined(join: Any, parts: list[Any]) -> Any:
    return states.map_state(lambda *leaves: join(leaves), *parts)


@torch.no_grad()
def check_network(aec: Canceller) -> NetworkCheck:
    """Run the network of `aec` on a short call, in eval mode. Returns two booleans, `agrees` and `causal`.

    It agrees if `run`, over the call in two chunks, gives what `forward` gave block by block. It is causal if the
    later blocks of a chunk do not change what `run` gives for the earlier ones. A network without `run` is stepped
    a second time, which shows whether it remembers anything outside its state.
    """
    aec, steps = copy_of(aec).eval(), []
    network: Any = aec.postfilter
    with network.register_forward_hook(lambda _, given, result: steps.append((given[:-1], given[-1], result[0]))):
        state = aec.initial_state((2,))
        for mic, far in zip(*(signal.split(aec.config.block, -1) for signal in probe_call(aec, 2)), strict=True):
            state = aec.step(mic, far, state)[1]
    inputs, (first, *_), expected = map(list, zip(*steps, strict=True))

    def run(blocks: list[Any], state: Any) -> tuple[Any, Any]:
        if hasattr(network, "run"):
            return network.run(*_joined(torch.stack, blocks), state)
        results = []
        for block in blocks:
            result, state = network(*block, state)
            results.append(result)
        return _joined(torch.stack, results), state

    def first_half(result: Tensor) -> Tensor:
        return result[:half]

    half = len(inputs) // 2
    early, state = run(inputs[:half], first)
    agrees = _are_close(_joined(torch.stack, expected), _joined(torch.cat, [early, run(inputs[half:], state)[0]]))
    futures = (run(inputs[:half] + later, first)[0] for later in (inputs[half:], inputs[:half]))
    is_causal = not hasattr(network, "run") or _are_close(*(states.map_state(first_half, each) for each in futures))
    return NetworkCheck(agrees, is_causal)
