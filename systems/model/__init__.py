"""Systems as they are stored, and what can be read about them."""
