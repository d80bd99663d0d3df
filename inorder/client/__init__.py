"""What the commands do as clients of a running Inorder. `inorder.cli` declares their flags."""
