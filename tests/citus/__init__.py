"""Runs Inorder on a Citus cluster. See docs/guides/citus.md."""
