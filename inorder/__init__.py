"""The program: command line, settings, embedded PostgreSQL and the wiring of `serve`."""
