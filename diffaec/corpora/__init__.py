"""Audio on disk for training and scoring: corpora, recorded calls, their splits, and the public downloads."""
