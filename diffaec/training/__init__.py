"""The trainer: recipe, feed, objective, loop and checkpoint. docs/training.md describes it."""

from diffaec.training.interface import train

__all__ = ["train"]
