"""Simulated calls with their true components, and the corpora that they are mixed from."""
