"""`inorder doctor`: checks an installation, changes nothing, and says how to mend each fault."""
