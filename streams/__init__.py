"""The log: appending, reading, topics, the catalogue, tenants and the database connection."""
