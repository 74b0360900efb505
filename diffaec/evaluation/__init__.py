"""Scores, comparisons of ways to train, and a look inside a call. docs/evaluation.md describes them."""

from diffaec.evaluation.comparing import Comparison, compare
from diffaec.evaluation.scoring import Scores, score
from diffaec.evaluation.tracing import Trace, trace

__all__ = ["Comparison", "Scores", "Trace", "compare", "score", "trace"]
