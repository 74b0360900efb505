"""Moved to `diffaec.corpora.corpus`."""

from diffaec.corpora.corpus import Corpus as Corpus
from diffaec.corpora.corpus import Folders as Folders
from diffaec.corpora.corpus import Recordings as Recordings
from diffaec.corpora.corpus import Rooms as Rooms
from diffaec.corpora.corpus import find_split as find_split
from diffaec.corpora.corpus import read_audio as read_audio
from diffaec.corpora.corpus import speech_of as speech_of
