"""`inorder events`."""
