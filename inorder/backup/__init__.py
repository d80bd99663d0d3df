"""`inorder backup`, `inorder restore` and `inorder mark-restored`.

They use COPY over an ordinary connection, so they need no pg_dump and work across PostgreSQL's
versions. A backup holds rows only. The migrations create the tables that it is restored into.
"""
