"""The cancellers, which join `dsp` and `networks` into one `step`, and their files."""
