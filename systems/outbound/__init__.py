"""One HTTP request to a receiver: its body, signature, address check and connection."""
