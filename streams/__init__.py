"""The log: publishing, reading, topics, the catalogue, tenants and retention."""
