"""A canceller as one ONNX file. docs/live.md describes it."""

from diffaec.live.onnx_export import OPSET, export

__all__ = ["OPSET", "export"]
