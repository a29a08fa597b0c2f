"""The statement of a problem. Nothing here computes."""
