"""What every canceller shares: a pure `step` defines it, and everything else is built on that."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from diffaec.config import SAMPLE_RATE, Config, checked_noise_reduction
from diffaec.dsp import states
from diffaec.dsp.constants import WithConstants, follow_weights
from diffaec.dsp.framing import Stft, pad_to_blocks
from diffaec.dsp.signals import check_pair, signal_dtype
from diffaec.errors import PathName
from diffaec.fast.recompute import unroll_in_segments
from diffaec.fast.unroll import concatenate, refuse_second_derivatives, step_by_step, unroll
from diffaec.models.other_rates import at_rate
from diffaec.torch_internals import is_transformed

if TYPE_CHECKING:
    from diffaec.live.torch_engine import Stream

Value = TypeVar("Value")


class Output(NamedTuple):
    """What a canceller returns.

    Attributes:
        near: (..., time); the result, which is the estimate of the near-end speech.
        error: (..., time); the microphone less the linear filter's estimate of the echo.
        echo: (..., time); that estimate.
        mask: (..., blocks, bins); frame t covers blocks t - 1 and t. A whole signal has ceil(time / block) + 1 frames.
    """

    near: Tensor
    error: Tensor
    echo: Tensor
    mask: Tensor


class Details(NamedTuple):
    """An `Output`, and what else a canceller with two results knows.

    Attributes:
        echo_only: (..., time); the result with no noise reduction, which is all but the echo.
        speech_probability: (..., blocks); that the near end talks in each of the mask's frames.
    """

    near: Tensor
    error: Tensor
    echo: Tensor
    mask: Tensor
    echo_only: Tensor
    speech_probability: Tensor


def is_a_users(module: torch.nn.Module) -> bool:
    """Whether its class is neither diffaec's nor torch's."""
    return not type(module).__module__.startswith(("diffaec.", "torch."))


class Canceller(WithConstants):
    """An echo canceller for 16 kHz audio. It holds no state, so one model serves many calls and threads.

    Attributes:
        comfort_noise: if false, a model that has any gives silence in its place, as a recogniser prefers.
        detach_filter: if true, no gradient passes through the linear filter, as in the paper.
        recompute_blocks: if positive, keep the graph of only this many blocks at a time, and compute it
            again during backward.
        fuse: whether to compile the step with `torch.compile`, which takes a minute or two for each batch
            shape. By default only a training batch on the CPU is: with gradients, 16 calls and 100 blocks or more.
        fast: if false, `run` and `forward` are the plain loop over `step`, which has second derivatives.
    """

    sample_rate = SAMPLE_RATE

    def __init__(self, config: Config, window: str) -> None:
        super().__init__()
        self.config = config
        self.stft = Stft(config.block, window)
        self._noise_reduction_db: float | None = None
        self.comfort_noise = True
        self.detach_filter = False
        self.recompute_blocks = 0
        self.fuse: bool | None = None
        self.fast = True
        self.register_load_state_dict_post_hook(follow_weights)

    @property
    def noise_reduction_db(self) -> float | None:
        """The most by which the room is lowered: 0 removes only the echo, and infinity leaves the speech alone.

        It may change between two steps. A model without two results has None, and refuses a number.
        """
        return self._noise_reduction_db

    @noise_reduction_db.setter
    def noise_reduction_db(self, db: float | None) -> None:
        has_two = getattr(self.config, "two_results", False)
        is_input = isinstance(db, Tensor) and torch.compiler.is_exporting()
        self._noise_reduction_db = (
            db if is_input or (db is None and not has_two) else checked_noise_reduction(db, has_two)
        )

    @property
    def has_own_parts(self) -> bool:
        """Whether any class in it is a user's."""
        return any(map(is_a_users, self.modules()))

    def initial_state(self, batch_shape: Sequence[int] = ()) -> Any:
        """The state before a call's first block: nested tuples of tensors, each led by `batch_shape`."""
        raise NotImplementedError

    def step(self, mic: Tensor, far: Tensor, state: Any, oracle: Tensor | None = None) -> tuple[Output, Any]:
        """Process one block (..., block). Returns its output, with a mask (..., bins), and the next state.

        Overlap-add completes a block only once the next has arrived, so `near` is the block before.
        If `oracle` (..., bins), the magnitude of the true near end's windowed spectrum, is given, the oracle
        mask steers the filter in place of the network's.
        """
        raise NotImplementedError

    def details(self, state: Any) -> tuple[Tensor, ...]:
        """The echo-only result (..., block) and the speech probability (..., 1) of the step that led to `state`.

        It is empty for a model without two results.
        """
        return ()

    def echo_delay(self, state: Any) -> Tensor:
        """The delay (...,), in samples, of the strongest tap of the echo path learnt so far."""
        raise NotImplementedError

    def impulse_response(self, state: Any) -> Tensor:
        """The echo path learnt so far (..., taps), from the far end as it is given: any bulk delay is included."""
        raise NotImplementedError

    def step_size(self, state: Any) -> Tensor:
        """Λ (..., partitions, bins) of the update that led to `state`."""
        raise NotImplementedError

    def run(
        self, mic: Tensor, far: Tensor, state: Any, oracle: Tensor | None = None, *, details: bool = False
    ) -> tuple[Any, Any]:
        """`step` over whole blocks (..., blocks * block), only faster. `near` is one block late.

        Returns an `Output`, or with `details` the `Details`, and the next state.
        """
        if torch.compiler.is_dynamo_compiling():  # a compiled pipeline would unroll every block
            return torch.compiler.disable(Canceller.run)(self, mic, far, state, oracle, details=details)
        if details and self.noise_reduction_db is None:
            raise ValueError("this model has only one result, and so no details; `default` has two")
        far = check_pair(mic, far, self.config.stereo)
        if mic.shape[-1] % self.config.block or not mic.shape[-1]:
            raise ValueError(f"expected whole blocks of {self.config.block} samples, got {mic.shape[-1]} samples")
        zero = self._zero(())
        if mic.device != zero.device:
            raise ValueError(f"expected signals on the model's device, {zero.device}, got {mic.device}")
        mic, far = mic.to(zero.dtype), far.to(zero.dtype)
        loop = self._unroll if self.fast and not is_transformed() else partial(step_by_step, self)
        outputs, state = loop(mic, far, state, oracle)
        if self.detach_filter and torch.distributed.is_available() and torch.distributed.is_initialized():
            # DistributedDataParallel waits for every weight's gradient, and some get one only through the filter.
            outputs = (outputs[0] + 0 * sum(weight.sum() for weight in self.parameters()), *outputs[1:])
        return Details(*outputs) if details else Output(*outputs[: len(Output._fields)]), state

    def _unroll(self, mic: Tensor, far: Tensor, state: Any, oracle: Tensor | None) -> tuple[tuple[Tensor, ...], Any]:
        loop = unroll_in_segments if self.recompute_blocks > 0 and torch.is_grad_enabled() else unroll
        block = self.config.block
        if not self.has_own_parts or mic.shape[-1] == block:
            return refuse_second_derivatives(*loop(self, mic, far, state, oracle))
        # The fast paths need a state whose layout stays, and a user's first state may be None.
        oracles = (None, None) if oracle is None else (oracle[..., :1, :], oracle[..., 1:, :])
        first, state = step_by_step(self, mic[..., :block], far[..., :block], state, oracles[0])
        rest, state = loop(self, mic[..., block:], far[..., block:], state, oracles[1])
        return refuse_second_derivatives(concatenate([first, rest]), state)

    def forward(self, mic: Tensor, far: Tensor, sample_rate: int = SAMPLE_RATE, *, details: bool = False) -> Any:
        """Cancel the echo of `far` in `mic`, both (..., time), from a cold start. All is aligned with `mic`.

        `far` broadcasts against `mic`, and is (..., 2, time) for a model with `far_channels=2`.
        At another `sample_rate` the signals are at that rate, and the mask is not.
        Returns an `Output`, or with `details` the `Details`.
        """
        if torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(Canceller.forward)(self, mic, far, sample_rate, details=details)
        if isinstance(sample_rate, Tensor) and (sample_rate.ndim or sample_rate.is_floating_point()):
            raise TypeError(
                "the third argument is sample_rate, but it is a tensor. If those are lengths, leave them out: "
                "padding at the end changes nothing before it"
            )
        if sample_rate != SAMPLE_RATE and (far := check_pair(mic, far, self.config.stereo)).numel():
            follow_weights(self)
            return at_rate(
                partial(self._cancel, details=details), mic, far, sample_rate, self._zero(()).dtype, self.config.block
            )
        return self._cancel(mic, far, details)

    def _cancel(self, mic: Tensor, far: Tensor, details: bool) -> Any:
        far = check_pair(mic, far, self.config.stereo)
        block, time = self.config.block, mic.shape[-1]
        mic, far = pad_to_blocks(mic, block, extra=1), pad_to_blocks(far, block, extra=1)
        out: Any
        if mic.numel() == 0:  # an empty batch, which the FFT libraries refuse
            mask = mic.new_zeros(*mic.shape[:-1], mic.shape[-1] // block, self.config.bins)
            out = Details(mic, mic, mic, mask, mic, mask[..., 0]) if details else Output(mic, mic, mic, mask)
        else:
            run = partial(self.run, details=True) if details else self.run  # a user's own may not know the argument
            out, _ = run(mic, far, self.initial_state(mic.shape[:-1]))
        late = slice(block, block + time)
        out = out._replace(near=out.near[..., late], error=out.error[..., :time], echo=out.echo[..., :time])
        return out._replace(echo_only=out.echo_only[..., late]) if details else out

    def stream(self, sample_rate: int = SAMPLE_RATE, hold_ms: float | None = None, **settings: Any) -> "Stream":
        """A stream on this model's device, like `diffaec.runtime.Stream`. It runs a copy in eval mode.

        `settings` are `far_rate`, `far_channels`, `noise_reduction_db`, `output` and `queue_seconds`.
        """
        from diffaec.live.torch_engine import Stream

        return Stream(self, sample_rate=sample_rate, hold_ms=hold_ms, **settings)

    def save(self, path: PathName) -> None:
        """Write weights, config and format version to one safetensors file, which `diffaec.load` reads."""
        from diffaec.models.model_file import save

        save(self, path)

    def _zero(self, batch_shape: Sequence[int]) -> Tensor:
        """Zeros that tell each part the batch shape, dtype and device of its state."""
        if self.stft.place.is_meta:
            follow_weights(self)
        window = self.stft.window
        return window.new_zeros(tuple(batch_shape), dtype=signal_dtype(window.dtype))

    def _for_filter(self, value: Value) -> Value:
        """Whatever enters the linear filter passes here, where `detach_filter` cuts the graph."""
        return states.detach(value) if self.detach_filter else value
