"""Sends each system its events: leases, runners, signatures and the HTTP client."""
