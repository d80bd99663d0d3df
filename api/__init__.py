"""The HTTP surface: routes, keys, problems, OpenAPI and the console."""
