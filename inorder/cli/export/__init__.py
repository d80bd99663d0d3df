"""`inorder export`."""
