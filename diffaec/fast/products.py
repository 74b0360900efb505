"""Large float32 matrix products on x86. torch gives them to MKL, and oneDNN takes half as long on AMD's processors."""

from typing import Any

import torch
from torch import Tensor

from diffaec.torch_internals import onednn_product

FEWEST_ROWS, FEWEST_MULTIPLICATIONS = 8, 1 << 22  # below these, oneDNN's setup costs more than it saves
HAS_BOTH = torch.backends.mkl.is_available() and torch.backends.mkldnn.is_available()

_operators = torch.library.Library("diffaec", "FRAGMENT")
_operators.define("product(Tensor rows, Tensor matrix) -> Tensor")
_operators.impl("product", onednn_product, "CPU")
_product = torch.ops.diffaec.product.default


def _keep_matrix(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
    return _product(gradient, ctx.saved_tensors[0].T), None


torch.library.register_fake(_product, lambda rows, matrix: rows.new_empty(len(rows), matrix.shape[1]), lib=_operators)
torch.library.register_autograd(_product, _backward, setup_context=_keep_matrix, lib=_operators)


def add_product(addend: Tensor, rows: Tensor, matrix: Tensor) -> Tensor:
    """`addend + rows @ matrix`, for a matrix that needs no gradient."""
    is_large = len(rows) >= FEWEST_ROWS and len(rows) * matrix.numel() >= FEWEST_MULTIPLICATIONS
    if HAS_BOTH and is_large and matrix.is_cpu and matrix.dtype == torch.float32:
        return addend + _product(rows, matrix)
    return torch.addmm(addend, rows, matrix)
