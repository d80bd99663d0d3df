"""`inorder webhooks`."""
