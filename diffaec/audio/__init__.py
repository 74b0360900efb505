"""Reading, writing, finding and pairing audio files, for every command alike. Needs no torch."""
