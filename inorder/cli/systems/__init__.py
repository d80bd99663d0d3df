"""`inorder systems`."""
