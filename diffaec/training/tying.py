"""Training the paper's dense network with its weights tied across frequency.

Telling echo from talker is much the same task in every bin, but a dense layer has to learn it for each bin anew.
Here most hidden units are given a place on the frequency axis, and a weight is the sum of two parts:

- a local one, which depends on how far apart its two units are, as in a convolution;
- a broad one, which varies smoothly with their places, and joins them to the units that have none.

The weights are linear in the coefficients of both parts. So the optimiser needs only their gradient, and its
step can be added to the dense weights. The network, its equations and its file stay as they are.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from diffaec.networks.postfilter import GruPostfilter
from diffaec.torch_internals import is_altered

CHANNELS = 4  # hidden units at each place
PLACED_SHARE = 0.84  # of the hidden units
BLURS = (7, 24)  # in places: the reaches of two weighted averages that a unit sees beside its neighbours
LOCAL_COSINES, BROAD_COSINES = 3, 8  # along frequency, with which each part may vary
BROAD_SCALE = 0.3  # that part sums over many more inputs, so its coefficients count for less


class Units(NamedTuple):
    """One side of a layer: all points of the first channel, of the second and so on, then the unplaced units."""

    channels: int
    places: Tensor  # (points, places); each row sums to one
    unplaced: int

    def averages(self) -> Tensor:
        """(places, points): each place's mean over its points."""
        return (self.places / self.places.sum(0)).T

    def with_unplaced(self, patterns: Tensor) -> Tensor:
        """(units, shapes): the patterns (points, n) in each channel, and each unplaced unit by itself."""
        return torch.block_diag(*[patterns] * self.channels, torch.eye(self.unplaced))


def _cosines(places: int, count: int) -> Tensor:
    """(places, count), the first a constant."""
    return torch.cos(math.pi * torch.outer((torch.arange(places) + 0.5) / places, torch.arange(float(count))))


def places_of_bins(bins: int, places: int) -> Tensor:
    """(bins, places). Low bins, where harmonics stand apart, have a place each; higher ones lie between two."""
    knees = torch.linspace(0, bins, 16 * bins)[:, None]
    steps = (knees / torch.arange(1, bins)).pow(1.5).clamp_max(1)
    steps = steps[max(1, int((steps.sum(1) < places - 1).sum().clamp_max(len(knees) - 1)))]
    where = nn.functional.pad(steps.cumsum(0), (1, 0)) * (places - 1) / steps.sum()
    return (1 - (where[:, None] - torch.arange(places)).abs()).clamp_min(0)


def _neighbourhoods(places: int, reach: int) -> Tensor:
    """(patterns, places, places): each neighbour and each average, times each cosine. The first is the identity."""
    distance = torch.arange(places)[:, None] - torch.arange(places)
    shifts = [(distance == shift).float() for shift in sorted(range(-reach, reach + 1), key=abs)]
    blurs = [nn.functional.normalize((1 - distance.abs() / blur).clamp_min(0), p=1) for blur in BLURS]
    return torch.einsum("kpq,pm->kmpq", torch.stack(shifts + blurs), _cosines(places, LOCAL_COSINES)).flatten(0, 1)


class TiedLayer(nn.Module):
    """The weight and bias of a dense layer, from their coefficients. A GRU's layer stacks those of three gates."""

    patterns: Tensor
    reads: Tensor
    writes: Tensor

    def __init__(self, inputs: Units, outputs: Units, reach: int, gates: int = 1) -> None:
        super().__init__()
        places = inputs.places.shape[1]
        cosines = _cosines(places, min(places, BROAD_COSINES))
        self.register_buffer("patterns", outputs.places @ _neighbourhoods(places, reach) @ inputs.averages())
        self.register_buffer("reads", BROAD_SCALE * inputs.with_unplaced(inputs.averages().T @ cosines * 2 / places))
        self.register_buffer("writes", outputs.with_unplaced(outputs.places @ cosines))
        self.local = nn.Parameter(torch.zeros(gates * outputs.channels, inputs.channels, len(self.patterns)))
        self.broad = nn.Parameter(torch.zeros(gates * self.writes.shape[1], self.reads.shape[1]))
        self.offset = nn.Parameter(torch.zeros(gates * self.writes.shape[1]))
        self.gates, self.unplaced = gates, (0, inputs.unplaced, 0, outputs.unplaced)

    def forward(self) -> tuple[Tensor, Tensor]:
        local = torch.einsum("goik,kpq->gopiq", self.local.unflatten(0, (self.gates, -1)), self.patterns)
        local = nn.functional.pad(local.flatten(3).flatten(1, 2), self.unplaced)
        broad = self.writes @ self.broad.unflatten(0, (self.gates, -1)) @ self.reads.T
        return (local + broad).flatten(0, 1), (self.offset.view(self.gates, -1) @ self.writes.T).flatten()

    @torch.no_grad()
    def draw(self, generator: torch.Generator) -> None:
        """Each placed unit begins by listening mostly to its own place."""
        self.local.copy_(0.02 * torch.randn(self.local.shape, generator=generator))
        self.local[..., 0] = nn.init.orthogonal_(torch.empty(self.local.shape[:2]), generator=generator)
        self.broad.copy_(0.1 * torch.randn(self.broad.shape, generator=generator))


class Tying:
    """Stands between a postfilter and its optimiser. The coefficients hold one step, and are zero between steps."""

    def __init__(self, postfilter: nn.Module) -> None:
        if type(postfilter) is not GruPostfilter or any(map(is_altered, postfilter.modules())):
            raise ValueError("tied = true needs the paper's own postfilter, without hooks or pruning")
        encode, gru, decode = postfilter.encode, postfilter.gru, postfilter.decode
        bins, width = decode.weight.shape
        places = min(bins, int(PLACED_SHARE * width) // CHANNELS)
        if not places:
            raise ValueError(f"tied = true needs a width of {math.ceil(CHANNELS / PLACED_SHARE)} or more, got {width}")
        hidden = Units(CHANNELS, torch.eye(places), width - CHANNELS * places)
        features, mask = (Units(channels, places_of_bins(bins, places), 0) for channels in (2, 1))
        self.layers = {TiedLayer(features, hidden, reach=4): (encode.weight, encode.bias)}
        for name in (f"{source}_l{layer}" for layer in range(gru.num_layers) for source in ("ih", "hh")):
            dense = gru.get_parameter(f"weight_{name}"), gru.get_parameter(f"bias_{name}")
            self.layers[TiedLayer(hidden, hidden, reach=2, gates=3)] = dense
        self.layers[TiedLayer(hidden, mask, reach=1)] = decode.weight, decode.bias
        self.coefficients = nn.ModuleList(self.layers).to(encode.weight)
        with torch.enable_grad():
            self._graph = list(self._pairs())  # the map is linear, so one graph serves every step

    @torch.no_grad()
    def draw_weights(self, seed: int) -> None:
        """Replace the postfilter's weights with random tied ones."""
        generator = torch.Generator().manual_seed(seed)
        for layer, dense in self.layers.items():
            layer.draw(generator)
            for tensor in dense:
                tensor.zero_()
        self._spread()

    def optimizer(self, kind: Callable[..., torch.optim.Optimizer], model: nn.Module) -> torch.optim.Optimizer:
        """For `model`, which holds the postfilter. Its other parameters stay free."""
        tied = {tensor for dense in self.layers.values() for tensor in dense}
        optimizer = kind([*self.coefficients.parameters(), *(p for p in model.parameters() if p not in tied)])
        optimizer.register_step_pre_hook(lambda *_: self._gather())
        optimizer.register_step_post_hook(lambda *_: self._spread())
        return optimizer

    def _pairs(self) -> Iterator[tuple[Tensor, Tensor]]:
        for layer, dense in self.layers.items():
            yield from zip(layer(), dense, strict=True)

    def _gather(self) -> None:
        """The coefficients' gradients, from the weights'."""
        self.coefficients.zero_grad()
        for tied, dense in self._graph:
            if dense.grad is not None:
                tied.backward(dense.grad, retain_graph=True)

    @torch.no_grad()
    def _spread(self) -> None:
        """Move what the coefficients hold into the weights."""
        for tied, dense in self._pairs():
            dense += tied
        for coefficient in self.coefficients.parameters():
            coefficient.zero_()
