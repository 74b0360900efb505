"""Cleaning recorded calls: reading, pairing, aligning, writing and reporting. Needs no torch."""
