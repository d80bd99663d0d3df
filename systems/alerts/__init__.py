"""Tells people what has happened to a system: by email, and at the alert URL."""
