"""`inorder demo`: the whole story, on real parts that last only as long as it does."""
