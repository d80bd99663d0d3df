"""`inorder doctor`: checks an installation, changes nothing, and says how to fix each problem."""
