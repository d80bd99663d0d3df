"""Checks events and appends them to a log."""
