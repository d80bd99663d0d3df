"""`inorder publish`."""
