"""The trainer: recipe, feed, objective, loop and checkpoint."""
