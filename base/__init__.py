"""What has nothing to do with events: the database connection, errors, health and decoding."""
