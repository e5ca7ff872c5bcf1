"""Step-wise searches that the methods share. Nothing here is public."""
