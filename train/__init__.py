"""Training: `python -m train RECIPE --data DIR --out DIR`. See docs/training.md."""
