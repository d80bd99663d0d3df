"""The `inorder` command. Its modules import lazily, so that `--help` is quick."""
