"""`inorder apply` and `inorder export`."""
