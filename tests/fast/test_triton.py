"""The compiled step's CUDA kernels, generated and compiled for an H100 without one.

It needs a CUDA build of torch, and leans on Inductor's private parts. `TRITON_MODEL=default` takes some minutes.
"""

import os
import re
from types import SimpleNamespace

import pytest
import torch

import diffaec
from diffaec.fast import fused
from diffaec.fast.operators import OPTIONS

H100 = SimpleNamespace(
    name="NVIDIA H100",
    major=9,
    minor=0,
    multi_processor_count=132,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    warp_size=32,
    total_memory=80 << 30,
    L2_cache_size=50 << 20,
    gcnArchName="",
)


def forward_and_backward(name, monkeypatch):
    """The two graphs that Inductor would be given. The meta device takes the same branches as CUDA."""
    from torch._functorch.aot_autograd import aot_module_simplified, make_boxed_func
    from torch._functorch.partitioners import min_cut_rematerialization_partition
    from torch._inductor.decomposition import select_decomp_table

    graphs = []

    def keep(graph, _):
        graphs.append(graph)
        return make_boxed_func(graph.forward)

    def backend(graph, inputs):
        return aot_module_simplified(
            graph, inputs, keep, keep, min_cut_rematerialization_partition, select_decomp_table()
        )

    compile_ = torch.compile
    monkeypatch.setattr(torch, "compile", lambda step, **_: compile_(step, backend=backend, dynamic=False))
    aec, block = diffaec.load(name).to("meta"), torch.empty(256, 256, device="meta")
    assert fused.FusedStep(aec, 2, None)._compile((block, block, aec.initial_state((256,)), None))
    return graphs


def pretend_an_h100(monkeypatch):
    from torch._dynamo.device_interface import CudaInterface
    from triton.backends.compiler import GPUTarget
    from triton.runtime import driver

    for owner in (torch.cuda, CudaInterface):
        monkeypatch.setattr(owner, "get_device_properties", lambda *_: H100)
        monkeypatch.setattr(owner, "current_device", lambda: 0)
    monkeypatch.setattr("torch._inductor.scheduler.has_triton", lambda: True)
    monkeypatch.setattr("torch._inductor.runtime.triton_helpers.set_driver_to_gpu", lambda: None)
    monkeypatch.setattr(driver, "_active", SimpleNamespace(get_current_target=lambda: GPUTarget("cuda", 90, 32)))


def cuda_source(graph):
    from torch._inductor.debug import DebugContext
    from torch._inductor.graph import GraphLowering
    from torch._inductor.virtualized import V
    from torch._subclasses import FakeTensorMode
    from torch.fx.experimental.symbolic_shapes import ShapeEnv
    from torch.fx.passes.fake_tensor_prop import FakeTensorProp

    for node in graph.graph.nodes:
        if "device" in node.kwargs:
            node.update_kwarg("device", torch.device("cuda", 0))
    mode = FakeTensorMode(shape_env=ShapeEnv())
    with mode, V.set_fake_mode(mode), torch.no_grad(), torch._inductor.config.patch(OPTIONS):
        examples = (node.meta["val"] for node in graph.graph.find_nodes(op="placeholder"))
        inputs = [torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="cuda:0") for x in examples]
        FakeTensorProp(graph, mode).propagate_dont_convert_inputs(*inputs)
        lowering = GraphLowering(graph, inputs, mode.shape_env)
        with V.set_graph_handler(lowering), V.set_debug_handler(DebugContext()):
            lowering.run(*inputs)
            return lowering.codegen()[0].value


@pytest.mark.slow
@pytest.mark.skipif(not torch.version.cuda or torch.cuda.is_available(), reason="for a CUDA build without a device")
@pytest.mark.filterwarnings("error:diffaec could not compile")
def test_the_steps_kernels_compile_for_sm_90(monkeypatch, tmp_path):
    from torch._inductor.codecache import PyCodeCache

    graphs = forward_and_backward(os.environ.get("TRITON_MODEL", "paper"), monkeypatch)
    pretend_an_h100(monkeypatch)
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    assert len(graphs) == 2
    for graph in graphs:
        kernels = re.findall(r"async_compile\.triton\('(\w+)', '''(.*?)'''", cuda_source(graph), re.DOTALL)
        assert len(kernels) > 5
        print(len(kernels), "kernels")
        for name, source in kernels:
            kernel = getattr(PyCodeCache.load(source), name)
            kernel._precompile_config(kernel.configs[0])
    binaries = list(tmp_path.rglob("*.cubin"))
    assert len(binaries) > 10 and all(".target sm_90" in each.with_suffix(".ptx").read_text() for each in binaries)
