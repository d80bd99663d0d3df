"""Creates and edits systems and webhooks, and recovers them by skip, seek and replay."""
