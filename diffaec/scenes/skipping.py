"""Moved to `diffaec.corpora.skipping`."""

from diffaec.corpora.skipping import by_cause as by_cause
from diffaec.corpora.skipping import describe_skipped as describe_skipped
