"""The tests that need CUDA. They stand here so that a machine without pytest can run them too."""

import torch

from benchmarks.shared.gpu_steps import agreement, as_vector, small
from diffaec.training.capture import CapturedChunk, eagerly

RECIPES = ("gpu/default", "gpu/paper")


def a_graph_trains_to_the_eager_weights(device: torch.device) -> None:
    for name, *changes in ([RECIPES[0]], [RECIPES[1]], [RECIPES[1], "mode=separate"]):
        moves = []
        for graph in ("false", "true"):
            with small(name, device, f"cuda_graph={graph}", "optimizer=adam", *changes) as trainer:
                before = as_vector(list(trainer.aec.parameters()))
                for _ in range(3):
                    trainer.step()
                moves.append(as_vector(list(trainer.aec.parameters())) - before)
        assert trainer.chunk.replay, f"{name} {changes} got no graph"
        assert agreement(*moves) > 20, f"{name} {changes}: {agreement(*moves):.0f} dB"


def a_chunk_never_waits_for_the_host(device: torch.device) -> None:
    for name in RECIPES:
        with small(name, device) as trainer:
            eagerly(trainer.objective, *(inputs := trainer.noise()))  # the first uploads the constants
            torch.cuda.set_sync_debug_mode("error")
            try:
                eagerly(trainer.objective, *inputs)
            finally:
                torch.cuda.set_sync_debug_mode("default")


def training_goes_on_after_a_failed_capture(device: torch.device) -> None:
    with small(RECIPES[1], device) as trainer:
        trainer.objective.own_loss = lambda near, truth: (near - truth).abs().mean() / truth.abs().max().item()
        chunk, inputs, stream = CapturedChunk(trainer.objective), trainer.noise(), torch.cuda.current_stream()
        first, second = chunk(*inputs), chunk(*inputs)
        assert chunk.replay is None and torch.cuda.current_stream() == stream
        assert agreement(first[2], second[2]) > 60


TESTS = (a_graph_trains_to_the_eager_weights, a_chunk_never_waits_for_the_host, training_goes_on_after_a_failed_capture)
