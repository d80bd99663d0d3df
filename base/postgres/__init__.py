"""The connection pool, notifications and the lock watch."""
