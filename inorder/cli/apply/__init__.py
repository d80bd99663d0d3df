"""`inorder apply`."""
