"""Streams: chunks in and out, and the engines that run the blocks."""
