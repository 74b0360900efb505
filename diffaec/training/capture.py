"""A whole chunk, with its loss and its backward pass, as one CUDA graph.

A graph reads and writes fixed addresses. So each batch and state is copied into buffers that stay, and each result
is copied out before the next replay overwrites it. The weights are updated in place, and need no copy.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from diffaec.dsp import states
from diffaec.fast.failures import first_line
from diffaec.models.canceller import Canceller, is_a_users
from diffaec.torch_internals import is_altered

WARM_UPS = 2
TOLERANCE = 0.02  # of the difference over the norm; sums on a GPU come in no fixed order, and bfloat16 shows that

Results = tuple[Tensor, Any, tuple[Tensor | None, ...]]  # the loss, the next state, and each weight's gradient


def trained(module: nn.Module) -> list[nn.Parameter]:
    return [weight for weight in module.parameters() if weight.requires_grad]


def can_capture(objective: Any) -> bool:
    """A replay runs no Python, so it is no place for a user's code.

    Recomputation reads the random state on the host, and a pipeline's calls may differ in length.
    """
    modules = list(objective.modules())
    is_own = objective.own_loss is not None or any(is_a_users(module) or is_altered(module) for module in modules)
    return isinstance(objective.aec, Canceller) and not is_own and not objective.recipe.recompute_blocks


def eagerly(objective: nn.Module, batch: Any, carry: Any) -> Results:
    loss, after = objective(batch, carry)
    return loss.detach(), states.detach(after), torch.autograd.grad(loss, trained(objective), allow_unused=True)


@contextmanager
def _on_a_side_stream(device: torch.device) -> Iterator[None]:
    """The default stream cannot be captured. Leaving also undoes a failed capture, which stays on its own stream."""
    torch.cuda.synchronize(device)
    with torch.cuda.stream(torch.cuda.Stream(device)):
        yield
    torch.cuda.synchronize(device)


def record_on_cuda(work: Callable[[], Results]) -> tuple[Callable[[], None], Results]:
    """Returns the function that replays `work`, and the tensors in which each replay leaves its results."""
    for _ in range(WARM_UPS):
        work()
    graph = torch.cuda.CUDAGraph()
    # The feed's thread goes on uploading meanwhile, which the default mode would count as an error.
    with torch.cuda.graph(graph, stream=torch.cuda.current_stream(), capture_error_mode="thread_local"):
        results = work()
    return graph.replay, results


def _differs(expected: Results, found: Results) -> bool:
    """The loss, the result's state and the gradient are each judged as a whole."""
    for pair in zip(expected, found, strict=True):
        first, second = (
            torch.cat(
                [torch.zeros(0), *(part.flatten().float().cpu() for part in states.real_parts(each).values())]
            ).nan_to_num(0, 0, 0)
            for each in pair
        )
        if first.shape != second.shape or not (first - second).double().norm() <= TOLERANCE * first.double().norm():
            return True
    return False


class CapturedChunk:
    """`eagerly`, as a graph. If the capture fails, or a replay gives other results, it says so and does without.

    Attributes:
        replay: None before the first chunk, and if it does without.
    """

    def __init__(self, objective: nn.Module) -> None:
        self._objective = objective
        self._inputs: Any = None
        self._results: Any = None
        self.replay: Callable[[], None] | None = None

    def __call__(self, batch: Any, carry: Any) -> Results:
        if self._inputs is None:
            with _on_a_side_stream(batch.mic.device) if batch.mic.is_cuda else nullcontext():
                return self._capture(batch, carry)
        return self._replayed(batch, carry) if self.replay else eagerly(self._objective, batch, carry)

    def _replayed(self, batch: Any, carry: Any) -> Results:
        assert self.replay
        states.map_state(Tensor.copy_, self._inputs, (batch, carry))
        self.replay()
        return states.map_state(Tensor.clone, self._results)

    def _capture(self, batch: Any, carry: Any) -> Results:
        expected = eagerly(self._objective, batch, carry)
        # Captured on other values than it is checked on, so that a value which was built into the graph shows.
        other = states.map_state(lambda signal: signal.roll(1, 0) / 2, batch), expected[1]
        self._inputs = states.map_state(lambda leaf: leaf.clone(memory_format=torch.contiguous_format), other)
        try:
            self.replay, self._results = record_on_cuda(lambda: eagerly(self._objective, *self._inputs))
            problem = "its replay differs from the eager step" * _differs(expected, self._replayed(batch, carry))
        except RuntimeError as error:
            problem = f"the capture failed ({first_line(error)})"
        if problem:
            self.replay, self._inputs, self._results = None, (), None
            tqdm.write(f"warning: training goes on without a CUDA graph: {problem}", sys.stderr)
        return expected
