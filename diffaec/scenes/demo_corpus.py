"""Moved to `diffaec.corpora.demo_corpus`."""

from diffaec.corpora.demo_corpus import FOR_THE_DEMO as FOR_THE_DEMO
from diffaec.corpora.demo_corpus import write_demo_corpus as write_demo_corpus
