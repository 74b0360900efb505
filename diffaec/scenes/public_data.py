"""Moved to `diffaec.corpora.public_data`."""

from diffaec.corpora.public_data import ARCHIVES as ARCHIVES
from diffaec.corpora.public_data import OPENSLR as OPENSLR
from diffaec.corpora.public_data import fetch as fetch
