"""Moved to `diffaec.corpora.calls`."""

from diffaec.corpora.calls import Call as Call
from diffaec.corpora.calls import Calls as Calls
from diffaec.corpora.calls import find_calls as find_calls
