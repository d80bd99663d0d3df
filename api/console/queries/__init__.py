"""Reads that only the console needs. Each checks its caller, as an operation does."""

PAGE_SIZE = 25
