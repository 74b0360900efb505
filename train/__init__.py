"""Training: `python -m train RECIPE --data DIR --out DIR`. See docs/training.md."""

import diffaec  # noqa: F401 (it keeps the old paths of the modules that were here)
