"""`inorder demo`: delivery, an outage, the alert and recovery, on a temporary installation."""
