"""`inorder listen`."""
