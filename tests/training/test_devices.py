"""What a CPU can show of training on GPUs, and the same on a GPU where there is one."""

import gc
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch.autograd.graph import get_gradient_edge
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.shared import gpu_tests
from diffaec import Cascade, PaperCanceller
from diffaec.cli import main
from diffaec.dsp.arithmetic import exact_product
from diffaec.networks import layers
from diffaec.training import capture, hardware, memory, train
from diffaec.training.memory import check_memory
from diffaec.training.objective import Objective
from diffaec.training.recipe import Recipe, read_recipe
from diffaec.training.start import first_model
from tests.helpers import agreement, noisy_call, plain_loop, tiny
from tests.models.test_torch_habits import Recurrent
from tests.training.test_own_data import SMALL, triples, weights
from tests.training.test_training import ROOT

CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


class Graph(TorchDispatchMode):
    """A CUDA graph's rules: fixed addresses, no reads on the host, and results that the next replay overwrites."""

    replays = 0

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator in (torch.ops.aten._local_scalar_dense.default, torch.ops.aten.nonzero.default):
            raise RuntimeError("operation not permitted when stream is capturing")
        if operator is torch.ops.aten.lift_fresh.default and args[0].ndim:
            raise RuntimeError("a copy from the host is not permitted when stream is capturing")
        result = operator(*args, **(kwargs or {}))
        if not operator.is_view:
            self.calls.append((operator, args, kwargs or {}, result))
        return result

    @torch.no_grad()
    def replay(self):
        Graph.replays += 1
        for operator, args, kwargs, result in self.calls:
            for old, new in zip(tree_leaves(result), tree_leaves(operator(*args, **kwargs)), strict=True):
                if torch.is_tensor(old) and old.data_ptr() != new.data_ptr():
                    old.data.copy_(new)

    @classmethod
    def record(cls, work):
        with cls() as graph:
            results = work()
        return graph.replay, results


@pytest.fixture
def stand_in(monkeypatch):
    monkeypatch.setattr(Graph, "replays", 0)
    monkeypatch.setattr(capture, "record_on_cuda", Graph.record)
    monkeypatch.setattr("diffaec.training.step._is_on_cuda", lambda _: True)


def moves(make, tmp_path, **keys):
    """How the weights move without a graph and with one."""
    calls, found = triples(), []
    for graph in (False, True):
        torch.manual_seed(1)
        before = weights(model := make())
        after = weights(train(model, calls, tmp_path / str(graph), steps=4, cuda_graph=graph, **SMALL | keys))
        found.append(after.cpu() - before)
    return found


@CUDA
@pytest.mark.parametrize("test", gpu_tests.TESTS)
def test_on_cuda(test):
    test(torch.device("cuda", 0))


@CUDA
def test_check_passes_on_cuda():
    assert main(["check", "--device=cuda"]) == 0


@pytest.mark.slow
def test_a_graph_can_hold_the_gpu_recipes(stand_in):
    gpu_tests.a_graph_trains_to_the_eager_weights(torch.device("cpu"))


@pytest.mark.parametrize(
    ("loss", "words"),
    [
        (lambda out, near: (out - near).abs().mean() / near.abs().max().item(), "the capture failed"),
        (lambda out, near: (out - near).abs().mean() / max(near.abs().flatten().tolist()), "its replay differs"),
    ],
)
def test_a_step_that_no_graph_can_hold_goes_on_without_and_says_so(
    loss, words, stand_in, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("diffaec.training.step.can_capture", lambda _: True)
    assert torch.equal(*moves(lambda: tiny("paper"), tmp_path, loss=loss))
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "keys"),
    [
        (lambda: PaperCanceller(tiny("paper").config, Recurrent()), {}),
        (lambda: tiny("paper"), {"loss": torch.nn.functional.l1_loss}),
        (lambda: tiny("paper"), {"recompute_blocks": 4}),
    ],
)
def test_a_users_code_and_recomputation_are_never_replayed(make, keys, stand_in, tmp_path):
    train(make(), triples(), tmp_path, steps=1, cuda_graph=True, **SMALL | keys)
    assert not Graph.replays


def test_a_pipeline_is_never_captured():
    aec, recipe = tiny("paper"), Recipe()
    assert capture.can_capture(Objective(aec, recipe, False))
    assert not capture.can_capture(Objective(Cascade(aec, torch.nn.Identity()), recipe, False))


def test_a_failed_capture_leaves_the_stream_as_it_was(monkeypatch):
    """torch's own context stays on the capture's stream if ending the capture raises."""
    current = ["default"]

    @contextmanager
    def stream(new):
        before, current[0] = current[0], new
        try:
            yield
        finally:
            current[0] = before

    for name, value in (("stream", stream), ("Stream", lambda _: "side"), ("synchronize", lambda _: None)):
        monkeypatch.setattr(torch.cuda, name, value)
    with pytest.raises(RuntimeError, match="side"), capture._on_a_side_stream(None):
        failed_on, current[0] = current[0], "capturing"
        raise RuntimeError(failed_on)
    assert current == ["default"]


def held_gradient_nodes(module):
    """A node that outlives its step is bound to that step's CUDA stream, and torch then refuses a capture."""
    gc.disable()
    try:
        for weight in module.parameters():
            get_gradient_edge(weight).node.metadata["mark"] = True
        return sum("mark" in get_gradient_edge(weight).node.metadata for weight in module.parameters())
    finally:
        gc.enable()


@pytest.mark.parametrize("compiler", ["none", pytest.param("real", marks=pytest.mark.slow)])
def test_neither_the_memory_check_nor_the_compiled_step_holds_a_gradient_node(compiler, monkeypatch):
    if compiler == "none":
        monkeypatch.setattr(torch, "compile", lambda function, **_: function)
    aec = tiny("paper", layers=1)
    aec.fuse = True
    near = aec(*noisy_call(2, 320)).near
    assert held_gradient_nodes(aec) == len(list(aec.parameters()))
    del near
    check_memory(aec, Recipe(), torch.device("cpu"))
    assert held_gradient_nodes(aec) == 0


@pytest.mark.parametrize(("name", "too_small"), [("gpu/paper", 3), ("gpu/default", 12)])
def test_the_gpu_recipes_fit_24_gb_and_a_smaller_card_is_told_its_batch(name, too_small, monkeypatch):
    aec = first_model(recipe := read_recipe(name))

    def check(gigabytes, **changes):
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: Mock(total_memory=gigabytes * 1e9))
        check_memory(aec, replace(recipe, **changes), torch.device("cuda"))

    check(24)
    with pytest.raises(ValueError, match=r"A batch of \d+ fits") as refusal:
        check(too_small)
    check(too_small, batch=(fits := int(str(refusal.value).split()[-2])))
    with pytest.raises(ValueError, match="memory"):
        check(too_small, batch=fits + 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gpu/paper", "gpu/default"])
def test_the_memory_estimate_is_near_what_an_eager_chunk_keeps(name):
    aec = first_model(read_recipe(name))

    def kept(calls):
        sizes = {}

        def keep(tensor):
            sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            results = aec.run(*noisy_call(calls, 16 * 256), aec.initial_state((calls,)))
        return results and sum(sizes.values())

    assert memory._graph_bytes(aec) == pytest.approx((kept(2) - kept(1)) / 16, rel=0.2)


@pytest.mark.parametrize(
    ("keys", "own_code", "bfloat16"),
    [
        ({"mode": "joint"}, False, False),
        ({"mode": "detached"}, True, False),
        ({"mode": "detached"}, False, True),
        ({"mode": "joint", "precision": "bfloat16"}, True, True),
    ],
)
def test_auto_keeps_float32_through_the_filter_and_for_a_users_parts(keys, own_code, bfloat16, monkeypatch):
    monkeypatch.setattr(hardware, "bfloat16_pays", lambda _: True)
    assert hardware.uses_bfloat16(Recipe(**keys), torch.device("cuda"), own_code) == bfloat16


@pytest.mark.parametrize("blocks", [3, 40])
@pytest.mark.parametrize("detached", [False, True])
def test_while_the_oracle_steers_the_network_runs_once_and_gives_what_step_gives(blocks, detached, monkeypatch):
    aec, products = tiny("paper").double(), []
    aec.detach_filter = detached
    mic, far = (signal.requires_grad_() for signal in noisy_call(2, 32 * blocks, dtype=torch.float64))
    oracle = torch.rand(2, blocks, 33, dtype=torch.float64)
    expected = plain_loop(aec, mic, far, oracle)
    monkeypatch.setattr(layers, "dense", lambda *args, honest=layers.dense: products.append(1) or honest(*args))
    found = aec.run(mic, far, aec.initial_state((2,)), oracle)
    assert len(products) == 2
    torch.testing.assert_close(tree_leaves(found), tree_leaves(expected))
    gradients = [
        torch.autograd.grad(out[0].square().sum(), [mic, far, *aec.parameters()]) for out, _ in (expected, found)
    ]
    torch.testing.assert_close(*gradients)


class Rounding(TorchDispatchMode):
    """Products of float32 as TF32 computes them, with 10 bits after the point."""

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator is torch.ops.aten.mm.default and args[0].dtype == torch.float32:
            args = [(factor.contiguous().view(torch.int32) & -8192).view(torch.float32) for factor in args]
        return operator(*args, **(kwargs or {}))


def test_exact_products_stay_exact_under_tf32_forward_and_backward(request):
    request.addfinalizer(
        partial(setattr, torch.backends.cuda.matmul, "fp32_precision", torch.backends.cuda.matmul.fp32_precision)
    )
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    left, right, seed = torch.randn(3, 9, 9).requires_grad_()

    def both(product):
        return torch.cat([result := product(left, right), *torch.autograd.grad(result, left, seed)])

    expected = both(torch.matmul)
    with Rounding():
        assert agreement(expected, both(torch.matmul)) < 80 < 120 < agreement(expected, both(exact_product))


def test_auto_chooses_mps_where_there_is_no_cuda(monkeypatch):
    from diffaec.training.hardware import choose_device

    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert choose_device("auto").type == "mps"


def test_check_fails_on_a_path_that_did_not_run(tmp_path, monkeypatch, capsys):
    def without_a_compiler(*_, **__):
        raise RuntimeError("no working C++ compiler found")

    PaperCanceller(tiny("paper", block=256).config).save(tmp_path / "model")
    monkeypatch.setattr(torch, "compile", without_a_compiler)
    monkeypatch.setattr("diffaec.cli.check.has_bfloat16", lambda _: False)
    assert main(["check", "--device=cpu", "--batch=1", "--model", str(tmp_path / "model")]) == 1
    eager, fused = capsys.readouterr().out.splitlines()[-2:]
    assert "agrees" in eager and "DID NOT RUN" in fused


@pytest.mark.slow
def test_workers_with_disks_of_their_own_resume_and_a_users_ddp_steps_with_a_detached_filter(tmp_path):
    launch = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    subprocess.run([*launch, "-m", "tests.training.worker_apart", tmp_path], cwd=ROOT, check=True, timeout=300)
    first, second = (np.load(tmp_path / f"worker{rank}.npz") for rank in range(2))
    assert np.array_equal(first["resumed"], first["unbroken"])
    assert all(np.array_equal(first[name], second[name]) for name in ("resumed", "gradient", "refusal"))
    assert "mode" in str(first["refusal"])
