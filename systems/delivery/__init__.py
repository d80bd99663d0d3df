"""Sends each system its events: the worker, its lease, runners and lanes."""
