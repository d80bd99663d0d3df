"""Checks events against JSON Schemas, in child processes with limited time and memory."""
