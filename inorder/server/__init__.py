"""Runs a node: settings, the embedded PostgreSQL, the schema, jobs and logs."""
