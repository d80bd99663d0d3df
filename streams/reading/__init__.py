"""Reads a log: by position, by topic and as it grows."""
