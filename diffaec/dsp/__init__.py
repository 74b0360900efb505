"""The signal processing, as plain functions from a state to the next: framing, filter, noise, delay and distortion."""
