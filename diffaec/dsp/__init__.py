"""The signal processing, as plain functions from a state to the next: framing, filter, noise, delay and distortion.

A `MEMORY` is a forgetting factor for each block. Beside it stands its time constant at blocks of 16 ms.
"""
