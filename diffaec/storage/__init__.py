"""Files that appear whole or not at all, the tensor container, and checked settings. Needs no torch."""
