"""Emails to the owners of systems."""
