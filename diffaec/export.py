"""A canceller as one ONNX file. docs/live.md describes it."""

from diffaec.live.onnx_export import export

__all__ = ["export"]
