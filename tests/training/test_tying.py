import pytest
import torch
from torch.nn.utils import parameters_to_vector, prune

import diffaec
from diffaec.training import tying
from diffaec.training.tying import TiedLayer, Tying, Units, places_of_bins


def small(width=24):
    return diffaec.PaperCanceller(diffaec.PaperConfig(block=16, partitions=2, width=width))


@pytest.mark.parametrize(("bins", "places"), [(257, 107), (257, 20), (257, 257), (17, 2), (5, 1)])
def test_every_bin_has_a_place_and_every_place_a_bin(bins, places):
    found = places_of_bins(bins, places)
    torch.testing.assert_close(found.sum(1), torch.ones(bins))
    assert found.sum(0).min() > 0.99
    spacing = (found @ torch.arange(float(places))).diff()
    assert spacing.max() < 1.001
    assert spacing.diff().max() < 1e-4


def test_the_local_part_is_a_convolution_along_frequency():
    units = Units(2, torch.eye(30), 3)
    layer, kernel, inputs = TiedLayer(units, units, reach=1), torch.randn(2, 2, 3), torch.randn(63)
    layer.local.data[..., : 3 * tying.LOCAL_COSINES : tying.LOCAL_COSINES] = kernel[..., [1, 2, 0]]
    expected = torch.nn.functional.conv1d(inputs[:60].view(2, 30), kernel, padding=1)
    torch.testing.assert_close(layer()[0] @ inputs, torch.cat([expected.flatten(), torch.zeros(3)]))


def test_steps_added_to_the_weights_are_those_of_training_the_coefficients_themselves():
    aec, kept = small().double(), Tying(small().double().postfilter).coefficients
    tied = Tying(aec.postfilter)
    dense = [tensor for pair in tied.layers.values() for tensor in pair]
    assert set(dense) == set(aec.parameters())
    start = parameters_to_vector(dense).detach()

    def expected():
        return start + parameters_to_vector(tensor for layer in kept for tensor in layer())

    for optimizer, weights in [
        (tied.optimizer(torch.optim.Adam, aec), lambda: parameters_to_vector(dense)),
        (torch.optim.Adam(kept.parameters()), expected),
    ]:
        for _ in range(3):
            aec.zero_grad(), kept.zero_grad()
            (100 * weights()).sin().sum().backward()
            optimizer.step()
    assert (expected() != start).all()
    torch.testing.assert_close(parameters_to_vector(dense), expected())


def test_frozen_weights_stay_and_other_parameters_learn():
    aec = small()
    aec.extra = torch.nn.Parameter(torch.ones(1))
    aec.postfilter.encode.bias.requires_grad_(False)
    before = {name: weight.clone() for name, weight in aec.named_parameters()}
    optimizer = Tying(aec.postfilter).optimizer(torch.optim.Adam, aec)
    parameters_to_vector(aec.parameters()).square().sum().backward()
    optimizer.step()
    assert [name for name, weight in aec.named_parameters() if weight.equal(before[name])] == ["postfilter.encode.bias"]


def test_what_cannot_be_tied_is_refused():
    pruned, device = small(), diffaec.DeviceCanceller(diffaec.DeviceConfig(width=8))
    prune.l1_unstructured(pruned.postfilter.encode, "weight", 0.5)
    for aec, words in [(pruned, "pruning"), (device, "the paper's own postfilter"), (small(4), "a width of 5 or more")]:
        with pytest.raises(ValueError, match=words):
            Tying(aec.postfilter)
