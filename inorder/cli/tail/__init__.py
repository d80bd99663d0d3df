"""`inorder tail`."""
